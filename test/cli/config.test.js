import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { describeConfiguration } from '../../dist/cli/config/check.js';
import { inTermsOfSources, readNodeConfiguration } from '../../dist/cli/config/configuration.js';
import { SETTING_LIST } from '../../dist/cli/node-options.js';
import { startNode } from '../../dist/index.js';
import { temporaryDirectory } from '../support/environment.js';
import { mainz, serve } from './command.js';

const SECRET = 'correct-horse-battery-staple';
const folder = temporaryDirectory();
const CONF = join(folder, 'mainz.conf');

function write(name, content, mode = 0o600) {
  writeFileSync(join(folder, name), content, { mode });
  return join(folder, name);
}

const read = (content, env = {}, flags = {}) =>
  readNodeConfiguration(new Map(Object.entries(flags)), write('mainz.conf', content || '#'), env);

async function check(...sources) {
  const configuration = read(...sources);
  return describeConfiguration(configuration).catch((error) => Promise.reject(inTermsOfSources(error, configuration)));
}

const utf16 = (text) => Buffer.from(text, 'utf16le');
const AS_SAVED = [
  (text) => text.trimEnd(),
  (text) => `\ufeff${text}`,
  (text) => `\n${text.replaceAll('\n', ' \r\n\r\n')}`,
  (text) => utf16(`\ufeff${text.replaceAll('\n', '\r\n')}`),
  (text) => utf16(`\ufeff${text}`).swap16(),
  utf16,
];

test('a flag outweighs a variable, and that the file', async () => {
  const file = write('order.conf', `shards = 3\nlease-ms = 300\nclients-max = 30\nno-oplocks\nsecret = ${SECRET}\n`);
  const env = { MAINZ_CONFIG: file, MAINZ_SHARDS: '2', MAINZ_LEASE_MS: '200', MAINZ_CLIENT_TOKEN: `${SECRET}2` };
  const { code, stdout, stderr } = await mainz(['serve', '--check', '--shards', '1', '--no-serve'], { env });
  assert.deepEqual([code, stderr], [0, '']);
  const lines = stdout.replace(/ +/g, ' ').split('\n');
  for (const line of [
    'shards = 1 # --shards',
    'serve = false # --no-serve',
    'lease-ms = 200 # MAINZ_LEASE_MS',
    `clients-max = 30 # ${file}, line 3`,
    `oplocks = false # ${file}, line 4`,
    `# secret is set # ${file}, line 5`,
    '# client-token is set # MAINZ_CLIENT_TOKEN',
    'metrics = true # default',
  ])
    assert.ok(lines.includes(line), `${line} in\n${stdout}`);
  assert.ok(!stdout.includes(SECRET));
});

test('every flag is also a variable and a line', () => {
  const secretFile = write('secret', SECRET);
  for (const [name, { flag, value, parse = String, fileOf }] of SETTING_LIST) {
    const text = { file: secretFile, level: 'warn', count: '5', ms: '500', size: '5M' }[value] ?? '/text';
    const given = value === undefined ? 'yes' : text;
    const expected = value === undefined ? !flag.startsWith('--no-') : fileOf ? SECRET : parse(text);
    const variable = `MAINZ_${flag.slice(2).toUpperCase().replaceAll('-', '_')}`;
    assert.deepEqual(read(`${flag.slice(2)} = ${given}`).options[fileOf ?? name], expected, flag);
    assert.deepEqual(read('', { [variable]: given }).options[fileOf ?? name], expected, variable);
  }
});

test('files give the same however they were saved', () => {
  const text = `# Größe\nData_Dir = "my #data" # here\n--shards=2 ; two\nMETRICS = Off\nlogLevel = WARN\nsecret-file = secret\ncluster-lock = !helper a=b\n`;
  for (const save of AS_SAVED) {
    write('secret', save('sésame #1\n'));
    assert.deepEqual(read(save(text)).options, {
      serve: '127.0.0.1:4380',
      dataDir: join(folder, 'my #data'),
      shards: 2,
      metrics: false,
      logLevel: 'warn',
      secret: 'sésame #1',
      clusterLock: '!helper a=b',
    });
  }
});

test('what --check prints reads back the same', async () => {
  const printed = await check('listen = 127.0.0.1\npeers = 127.0.0.1 [::1]\ndata-dir = "a #b"\nserve = off');
  const withoutSources = (text) => text.replace(/ {2,}#.*/g, '');
  assert.match(printed, /^peers = 127\.0\.0\.1:4379, \[::1\]:4379 /m);
  assert.equal(withoutSources(await check(printed)), withoutSources(printed));
});

test('a mistake in the file names the line and the cure, and shows no secret', async () => {
  write('two-lines', `${SECRET}\n${SECRET}`);
  write('binary', Buffer.from([0x61, 0xff, 0xfe, 0x80]));
  for (const [line, pattern] of [
    ['lsiten = a', /no option "lsiten"; did you mean listen\?/],
    ['memory = 1G', /did you mean memory-limit\?/],
    ['insecrue', /did you mean insecure\?/],
    [`secrte = ${SECRET}`, /did you mean secret\?/],
    [SECRET, /write name = value/],
    [`${SECRET}=`, /no such option; use a name/],
    [`secret: ${SECRET}`, /write name = value/],
    [`secret = ${SECRET} #1`, /put it in quotes/],
    [`secret = "${SECRET}`, /quotes of secret do not match/],
    [`secret = “${SECRET}”`, /straight/],
    ['secret =', /Give it a value/],
    ['secret-file = two-lines', /line 2: the file must hold the secret and nothing else/],
    ['secret-file = binary', /UTF-8/],
    ['secret-file = absent', /there is no file/],
    [`client-token = ${SECRET}`, /client-token needs secret/],
    ['[node]', /no sections/],
    ['shards = many', /shards is invalid\. Write a whole number/],
    ['shards = 0', /shards must be a whole number from 1/],
    ['metrics = maybe', /true or false/],
    ['log-level = loud', /one of silent/],
    ['LEASE-MS = 600', /same option as .*line 1; remove one/],
    ['data-dir = ~/data', /full path/],
    ['data-dir = caf\ufffd', /UTF-8/],
    ['serve = 0.0.0.0', /needs secret, or else insecure/],
    ['functions = absent.js', /functions .* cannot be read/],
  ]) {
    await assert.rejects(check(`lease-ms = 500\n\n${line}\n`), ({ code, message }) => {
      assert.match(message, pattern);
      assert.ok(message.startsWith(`${CONF}, line 3: `) && !message.includes(SECRET), message);
      return code === 'INVALID';
    });
  }
});

test('a file that is empty or missing is refused', () => {
  assert.throws(() => read('\r\n'), { code: 'INVALID', message: /mainz\.conf is empty/ });
  assert.throws(() => readNodeConfiguration(new Map(), undefined, { MAINZ_CONFIG: join(folder, 'absent') }), {
    message: /^MAINZ_CONFIG: there is no file/,
  });
});

test("a misspelt variable is refused, a stranger is reported, and Kubernetes' pass", async () => {
  for (const [env, message] of [
    [{ MAINZ_SECRT: SECRET }, 'there is no variable MAINZ_SECRT; did you mean MAINZ_SECRET?'],
    [{ MAINZ_DATADIR: 'a' }, /did you mean MAINZ_DATA_DIR/],
    [{ mainz_shards: '1' }, /did you mean MAINZ_SHARDS/],
    [{ MAINZ_CONFG: 'a' }, /did you mean MAINZ_CONFIG/],
    [{ MAINZ_SECRET: '' }, /^MAINZ_SECRET .* empty/],
    [{ MAINZ_SECRET: SECRET, MAINZ_SECRET_FILE: 'a' }, /same option as MAINZ_SECRET;/],
    [{ MAINZ_PEERS: 'a' }, /^MAINZ_PEERS needs MAINZ_LISTEN/],
  ])
    await assert.rejects(check('', env), { code: 'INVALID', message });
  const quiet = 'FENCE GATEWAY CA PORT SERVICE_HOST SERVICE_PORT SERVICE_PORT_GATEWAY PORT_4380_TCP PORT_4380_TCP_ADDR';
  const names = [...quiet.split(' '), 'PEERS_PORT', 'PEERS_SERVICE_HOST'];
  const env = Object.fromEntries(names.map((name) => [`MAINZ_${name}`, 'tcp://10.0.0.1:4380']));
  assert.deepEqual(read('', env), read(''));
  for (const name of ['MAINZ_VERSION', 'MAINZ_HOME', 'MAINZ_PORT'])
    assert.match(read('', { [name]: '1' }).warnings.join(), new RegExp(`^${name} is ignored`));
});

test('a lasting force and a secret that all can read get a warning', () => {
  assert.match(read('force').warnings.join(), /line 1: force holds for every start/);
  assert.deepEqual(read('', {}, { force: true }).warnings, []);
  assert.match(read('', { MAINZ_SECRET_FILE: write('open', SECRET, 0o644) }).warnings.join(), /every user can read/);
});

test('a misspelt flag or option gets a suggestion, without its value', async () => {
  for (const command of [['serve'], ['ip', 'reload']]) {
    const { code, stderr } = await mainz([...command, `--secrte=${SECRET}`]);
    assert.deepEqual([code, stderr], [64, "mainz: unknown option '--secrte' (Did you mean --secret?)\n"]);
  }
  for (const [wrong, right] of Object.entries({ datadir: 'dataDir', memoryLimit: 'memoryLimitBytes', jion: 'join' }))
    await assert.rejects(startNode({ [wrong]: 1 }), {
      message: `there is no option "${wrong}"; did you mean ${right}?`,
    });
  await assert.rejects(startNode({ colour: 1 }), { message: 'there is no option "colour"' });
});

test('a node runs by its file, with secrets from files', async () => {
  const secretFile = write('secret', utf16(`\ufeff${SECRET}\r\n`));
  write('token', 'token\n');
  const file = write('node.conf', 'memory-limit = 32MiB\nclient-token-file = token\nsecret = outweighed');
  const { server, run } = await serve(['--config', file, '--secret-file', secretFile]);
  const status = (secret) => run(['status', '--json'], { env: { MAINZ_SECRET: secret } });
  const [admin, client, stranger] = await Promise.all([SECRET, 'token', 'outweighed'].map(status));
  assert.equal(JSON.parse(admin.stdout).local.memoryLimitBytes, 32 * 2 ** 20);
  assert.deepEqual([client.code, stranger.code], [0, 77]);
  assert.ok(!(server.stdout + server.stderr).includes(SECRET));
});
