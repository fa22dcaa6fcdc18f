import assert from 'node:assert/strict';
import { closeSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { ctdbTool, startCtdbDaemons } from '../../dist/bench/peers/ctdb-daemons.js';
import { Scope } from '../../dist/bench/scope.js';
import { freePorts } from '../../dist/net/free-ports.js';
import { libc } from '../../dist/net/libc.js';
import { ServiceManager } from '../../dist/net/service-manager.js';
import { fencedBlocks } from '../docs/blocks.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';
import { launch, launchMainz, MAIN, mainz, ROOT, serve } from './command.js';

const AF_UNIX = 1;
const SOCK_DGRAM_NONBLOCK_CLOEXEC = 2 | 0o4000 | 0o2000000;
const folder = temporaryDirectory();
const deployed = (name) => readFileSync(join(ROOT, 'deploy', name), 'utf8');

/** Binds the socket that systemd would. `count` says how often a state has arrived. */
function notifySocket(t, name = join(temporaryDirectory(), 'notify')) {
  const descriptor = libc('int socket(int, int, int)')(AF_UNIX, SOCK_DGRAM_NONBLOCK_CLOEXEC, 0);
  t.after(() => closeSync(descriptor));
  const address = Buffer.concat([Buffer.from([AF_UNIX, 0]), Buffer.from(name.replace(/^@/, '\0'))]);
  assert.equal(libc('int bind(int, void *, int)')(descriptor, address, address.length), 0);
  const [states, buffer] = [[], Buffer.alloc(256)];
  const receive = () => libc('long recv(int, void *, size_t, int)')(descriptor, buffer, buffer.length, 0);
  const received = () => {
    for (let length = receive(); length >= 0; length = receive()) states.push(buffer.toString('utf8', 0, length));
    return states;
  };
  const count = (state) => received().filter((one) => one === state).length;
  const arrived = (state, times = 1) => waitFor(state, () => count(state) >= times);
  return { name, received, count, arrived };
}

test('a node is alive while it waits, ready once it serves, and feeds the watchdog without a majority', async (t) => {
  const socket = notifySocket(t);
  const [gateway, ...peers] = (await freePorts(3)).map((port) => `127.0.0.1:${port}`);
  const shared = { MAINZ_PEERS: peers.join(), MAINZ_SHARDS: '1' };
  const env = { ...shared, NOTIFY_SOCKET: socket.name, WATCHDOG_USEC: '300000' };
  const first = launchMainz(['serve', '--listen', peers[0], '--serve', gateway], { env });
  const probe = async (path) => (await fetch(`http://${gateway}${path}`).catch(() => undefined))?.status;
  await waitFor('/healthz', async () => (await probe('/healthz')) === 200);
  assert.deepEqual([await probe('/readyz'), socket.received()], [503, []]);

  const second = launchMainz(['serve', '--listen', peers[1], '--no-serve'], { env: shared });
  await socket.arrived('WATCHDOG=1');
  assert.equal(socket.received()[0], 'READY=1');
  await waitFor('/readyz', async () => (await probe('/readyz')) === 200);

  second.child.kill('SIGKILL');
  await waitFor('the lease to lapse', async () => (await probe('/readyz')) === 503);
  await socket.arrived('WATCHDOG=1', socket.count('WATCHDOG=1') + 3);
  first.child.kill('SIGTERM');
  await socket.arrived('STOPPING=1');
  assert.equal((await first.ended).code, 0);
  assert.deepEqual([socket.count('READY=1'), socket.count('STOPPING=1')], [1, 1]);
});

test("an abstract socket works, and another process's watchdog is not fed", async (t) => {
  const socket = notifySocket(t, `@${temporaryDirectory()}`);
  const { server, run } = await serve([], {
    env: { NOTIFY_SOCKET: socket.name, WATCHDOG_USEC: '3000', WATCHDOG_PID: '1' },
  });
  assert.equal((await run(['status'])).code, 0);
  server.child.kill('SIGTERM');
  await server.ended;
  assert.deepEqual(socket.received(), ['READY=1', 'STOPPING=1']);
});

test('the watchdog is fed only for answers, and children do not inherit the socket', async (t) => {
  const socket = notifySocket(t);
  const environment = { NOTIFY_SOCKET: socket.name, WATCHDOG_USEC: '3000', WATCHDOG_PID: `${process.pid}` };
  const answers = [() => Promise.reject(new Error('no')), () => Promise.resolve(), () => new Promise(() => {})];
  new ServiceManager(environment, assert.fail).ready(() => answers.shift()());
  await waitFor('three probes', () => answers.length === 0);
  assert.deepEqual([socket.received(), environment], [['READY=1', 'WATCHDOG=1'], {}]);
});

test('a socket that is not there costs one warning', () => {
  const warnings = [];
  const manager = new ServiceManager({ NOTIFY_SOCKET: join(folder, 'absent') }, (text) => warnings.push(text));
  manager.ready(assert.fail);
  manager.stopping();
  assert.deepEqual(warnings, [`cannot send READY=1 to NOTIFY_SOCKET ${folder}/absent: ENOENT`]);
});

test('mainz ctdbd notifies too', { skip: needs({ programs: ['ctdb'], root: true }) }, async (t) => {
  const scope = new Scope();
  t.after(() => scope.close());
  const socket = notifySocket(t);
  const command = ['env', `NOTIFY_SOCKET=${socket.name}`, 'WATCHDOG_USEC=900000', process.execPath, MAIN, 'ctdbd'];
  const [node] = await startCtdbDaemons(scope, 1, command);
  await socket.arrived('WATCHDOG=1');
  assert.equal(socket.received()[0], 'READY=1');
  process.kill(Number(await ctdbTool(node, 'getpid')), 'SIGTERM');
  await socket.arrived('STOPPING=1');
});

test('systemd accepts the units', { skip: needs({ programs: ['systemd-analyze'] }) }, async () => {
  const ctdbd = fencedBlocks(join(ROOT, 'docs/how-to/samba.md')).find(({ code }) => code.includes('[Service]')).code;
  const paths = Object.entries({ mainz: deployed('mainz.service'), 'mainz-ctdbd': ctdbd }).map(([name, text]) => {
    assert.match(text, /^Type=notify$/m);
    const path = join(folder, `${name}.service`);
    writeFileSync(path, text.replace('/usr/local/bin/mainz', `${process.execPath} ${MAIN}`));
    return path;
  });
  const { code, stderr } = await launch('systemd-analyze', ['verify', ...paths]).ended;
  // An unknown key is only a warning.
  assert.doesNotMatch(stderr, /mainz/);
  assert.equal(code, 0, stderr);
});

test("the sample file and the StatefulSet's variables pass --check, and forbid founding", async () => {
  const [conf, secret] = [join(folder, 'mainz.conf'), join(folder, 'secret')];
  writeFileSync(conf, deployed('mainz.conf'));
  writeFileSync(secret, 'sesame\n', { mode: 0o600 });
  const variables = [...deployed('kubernetes.yaml').matchAll(/name: (MAINZ_\w+), value: '(.*)'/g)];
  const expand = (value) => value.replace('$(POD_NAME)', 'mainz-1').replace('$(POD_NAMESPACE)', 'default');
  const env = Object.fromEntries(variables.map(([, name, value]) => [name, expand(value)]));
  const [file, pod] = await Promise.all([
    mainz(['serve', '--check', '--config', conf]),
    mainz(['serve', '--check'], { env: { ...env, MAINZ_SECRET_FILE: secret } }),
  ]);
  assert.deepEqual([file.code, file.stderr, pod.code, pod.stderr], [0, '', 0, '']);
  for (const { stdout } of [file, pod]) assert.match(stdout, /^founding = false /m);
  assert.match(pod.stdout, /^advertise = (mainz-1\S+) [^]*^peers = .*\1/m);
});
