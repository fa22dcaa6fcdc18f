import assert from 'node:assert/strict';
import { existsSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startNode } from '../../dist/index.js';
import { EventScripts } from '../../dist/net/scripts/event-scripts.js';
import { readPublicAddresses } from '../../dist/net/user-files/public-addresses.js';
import { readConfiguration } from '../../dist/net/samba/configuration.js';
import { mainz, serve } from '../cli/command.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

function folderWith(scripts) {
  const folder = temporaryDirectory();
  for (const [name, body] of Object.entries(scripts))
    writeFileSync(join(folder, name), `#!/bin/sh\ncd "$(dirname "$0")"\n${body}\n`, { mode: 0o755 });
  return { folder, read: (name) => readFileSync(join(folder, name), 'utf8') };
}

function isRunning(pid) {
  return existsSync(`/proc/${pid}`) && !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
}

test('enabled scripts run in order until one fails, and get their arguments untouched', async () => {
  const { folder, read } = folderWith({
    '20.second.script': 'echo second >>log; head -c 100000 /dev/zero | tr "\\0" x; echo " why" >/dev/stderr; exit 7',
    '10.first.script': 'printf "[%s]" "$@" >>log',
    '30.third.script': 'echo third >>log',
    '05.other.sh': 'echo other >>log',
  });
  writeFileSync(join(folder, '01.disabled.script'), '#!/bin/sh\nexit 1\n');
  let statuses;
  const result = await new EventScripts(folder, 30_000, (_, each) => {
    statuses = each;
  }).run('takeip', ['a b', '$HOME;*']);
  assert.equal(read('log'), '[takeip][a b][$HOME;*]second\n');
  assert.match(result.problem, /^20\.second\.script takeip failed with exit code 7: x+ why$/);
  assert.deepEqual(
    statuses.map(({ output }) => output.length),
    [0, 4095],
  );
});

test('a script that hangs is killed with its children, and a service that one starts is left alone', async (t) => {
  const { folder, read } = folderWith({
    '10.service.script': 'sleep 60 & echo $! >service',
    '20.hang.script': '(sleep 60 & echo $! >>pids); setsid sleep 60 & echo $! $$ >>pids; echo stuck; wait',
  });
  const result = await new EventScripts(folder, 1500, () => {}).run('startup');
  const service = Number(read('service'));
  t.after(() => process.kill(service));
  assert.deepEqual(result, { outcome: 'timedOut', problem: '20.hang.script startup timed out: stuck' });
  await waitFor('the children to end', () => !read('pids').trim().split(/\s+/).some(isRunning), 5000);
  assert.ok(isRunning(service));
});

test('any other event cancels a monitor', async () => {
  const { folder } = folderWith({ '10.slow.script': '[ "$1" != monitor ] || { touch began; sleep 60; }' });
  const scripts = new EventScripts(folder, 30_000, () => {});
  const monitor = scripts.run('monitor');
  await waitFor('the monitor', () => existsSync(join(folder, 'began')));
  assert.equal((await scripts.run('recovered')).outcome, 'ok');
  assert.equal((await monitor).outcome, 'cancelled');
});

test('the monitor event sets the health, and the commands show the failing script', async () => {
  const { folder } = folderWith({
    '10.disk.script': '[ "$1" = monitor ] && [ -e full ] && echo "disk full" && exit 2; :',
  });
  writeFileSync(join(folder, 'full'), '');
  const { run } = await serve(['--event-scripts', folder, '--monitor-interval-ms', '100']);
  const failing = /unhealthy .*10\.disk\.script monitor failed with exit code 2: disk full/;
  await waitFor('the failure', async () => failing.test((await run(['status'])).stdout));
  const { code, stdout } = await run(['scripts']);
  assert.equal(code, 1);
  assert.match(stdout, /^monitor +10\.disk\.script +exit 2 .* disk full$/m);
  rmSync(join(folder, 'full'));
  await waitFor('health', async () => (await run(['status'])).code === 0);
  assert.match((await run(['ip', 'reload'])).stderr, /started without public addresses/);
});

test('a node does not start with a failing init or a wrong option', async () => {
  const { folder } = folderWith({ '10.bad.script': 'echo broken; exit 1' });
  for (const [options, message] of [
    [{ eventScripts: folder }, /10\.bad\.script init failed with exit code 1: broken/],
    [{ eventScripts: join(folder, 'none') }, /is not a folder/],
    [{ publicAddresses: join(folder, 'none') }, /does not exist/],
    [{ homeAddress: '192.0.2.1' }, /needs publicAddresses/],
  ])
    await assert.rejects(startNode(options), { message });
});

function read(content) {
  const path = join(temporaryDirectory(), 'public_addresses');
  writeFileSync(path, content);
  return readPublicAddresses(path, ['192.0.2.9']);
}

test('public_addresses means the same however it was saved', () => {
  const text = '# front\n192.0.2.1/24 eth0\n2001:DB8:0::1/64\teth0, eth1\n';
  for (const saved of [text, `\ufeff${text.replaceAll('\n', ' \r\n\r\n')}`, Buffer.from(`\ufeff${text}`, 'utf16le')])
    assert.deepEqual(read(saved), [
      { address: '192.0.2.1', prefixLength: 24, interfaces: ['eth0'] },
      { address: '2001:db8::1', prefixLength: 64, interfaces: ['eth0', 'eth1'] },
    ]);
});

test('a mistake in public_addresses is refused with its line and the cure', () => {
  for (const [line, problem] of [
    ['192.0.2.2 eth0', 'no valid prefix length; write /1 to /32'],
    ['192.0.2.2/33 eth0', 'no valid prefix length'],
    ['files.example/24 eth0', 'not an IP address'],
    ['192.0.2.2/24', 'name them after it'],
    ['192.0.2.2/24 eth0 # front', 'a comment on a line of its own'],
    ['192.0.2.1/25 eth1', 'listed twice'],
    ['192.0.2.9/24 eth0', 'own address'],
    ['127.0.0.1/8 lo', 'cannot move'],
  ]) {
    const message = new RegExp(`public_addresses, line 3: .*${problem}`);
    assert.throws(() => read(`192.0.2.1/24 eth0\n\n${line}\n`), { code: 'INVALID', message });
  }
});

test('mainz ctdbd honours disabled failover, and opens no gateway beyond loopback without a secret', async () => {
  const env = { CTDB_TEST_MODE: 'yes', CTDB_BASE: temporaryDirectory() };
  const write = (name, text) => writeFileSync(join(env.CTDB_BASE, name), text);
  write('nodes', '127.0.0.1\n');
  write('public_addresses', '192.0.2.1/24 eth0\n');
  assert.equal(readConfiguration(env).publicAddresses.length, 1);
  const folders = ['volatile', 'persistent', 'state'].map((kind) => `${kind} database directory = ${env.CTDB_BASE}\n`);
  write('ctdb.conf', `[failover]\ndisabled = true\n[database]\n${folders.join('')}`);
  const { addressesPath, publicAddresses } = readConfiguration(env);
  assert.deepEqual([addressesPath, publicAddresses], [undefined, []]);
  const { code, stderr } = await mainz(['ctdbd', '--serve', '192.0.2.1:0'], { env });
  assert.equal(code, 64);
  assert.match(stderr, /beyond loopback; put a secret into/);
});
