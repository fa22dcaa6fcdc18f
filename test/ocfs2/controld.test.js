import assert from 'node:assert/strict';
import { constants } from 'node:os';
import { test } from 'node:test';
import { node } from '../support/cluster.js';
import { needs } from '../support/environment.js';
import { processCluster } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';
import { Host } from './host.js';

const skip = needs({ programs: ['gcc'] });
const { EINVAL, ENOENT, EBUSY, EALREADY, ENAMETOOLONG, ERANGE } = constants.errno;
const [A, B, C] = ['A', 'B', 'C'].map((digit) => digit.repeat(32));

test('one control daemon', { skip }, async (t) => {
  const started = await node(t, { serve: '127.0.0.1:0' });
  const host = await new Host(started.gatewayAddress, { flags: ['--node-number', '42'] }).ready();
  const listed = async () => (await host.ask('LISTFS ocfs2 home')).items;
  const expect = async (client, steps) => {
    for (const [text, code] of steps) assert.equal((await client.ask(text)).code, code, text);
  };
  const mount = (uuid, service = 'ocfs2') => `MOUNT ocfs2 ${uuid} home /dev/null ${service}`;

  await t.test('shakes hands with the kernel, and names its cluster', async () => {
    assert.deepEqual(host.told, ['T01', 'SETN 0000002A', 'SETV 01 00']);
    assert.deepEqual(await host.ask('LISTCLUSTERS'), { code: 0, items: ['home'] });
  });

  await t.test('refuses what the contract refuses', async () => {
    await expect(host, [
      [`MOUNT ext4 ${A} home /dev/null ocfs2`, EINVAL],
      [`MOUNT ocfs2 ${A} away /dev/null ocfs2`, EINVAL],
      [mount(`${A}A`), ENAMETOOLONG],
      [`MOUNT ocfs2 ${A} home /no/such/device ocfs2`, ENOENT],
      [`MRESULT ocfs2 ${A} 0 ocfs2`, EINVAL],
      [`UNMOUNT ocfs2 ${A} ocfs2`, ENOENT],
      [`UNMOUNT ocfs2 ${A}A ocfs2`, ENAMETOOLONG],
      ['LISTFS ocfs2 away', EINVAL],
    ]);
    const client = host.connect();
    await expect(client, [[mount(A, 'fsck with spaces'), 0]]);
    await expect(host, [
      [`MOUNT ocfs2 ${A} home /dev/zero ocfs2`, EINVAL],
      [mount(A), EBUSY],
      [`UNMOUNT ocfs2 ${A} fsck with spaces`, EBUSY],
    ]);
    await expect(client, [
      [`MRESULT ocfs2 ${B} 0 fsck with spaces`, EINVAL],
      [`MRESULT ocfs2 ${A} 0 other`, ENOENT],
      [`MRESULT ocfs2 ${A} x fsck with spaces`, EINVAL],
      [`MRESULT ocfs2 ${A} 2147483648 fsck with spaces`, ERANGE],
      [`MRESULT ocfs2 ${A} 0 fsck with spaces`, 0],
      [`MRESULT ocfs2 ${A} 0 fsck with spaces`, ENOENT],
      [mount(A, 'fsck with spaces'), EBUSY],
      [`UNMOUNT ocfs2 ${A} fsck with spaces`, 0],
    ]);
    client.close();
    assert.deepEqual(await listed(), []);
  });

  await t.test('keeps a volume through a failed second mount, but not through a failed only one', async () => {
    await host.mount(A);
    const client = host.connect();
    await expect(client, [
      [mount(A), EALREADY],
      [`MRESULT ocfs2 ${A} 5 ocfs2`, 0],
      [mount(A), EALREADY],
    ]);
    assert.equal((await started.groupMembers(`ocfs2 volume ${A}`)).length, 1);
    await expect(host, [[`UNMOUNT ocfs2 ${A} ocfs2`, EBUSY]]);
    await expect(client, [[`MRESULT ocfs2 ${A} 5 ocfs2`, 0]]);
    client.close();
    assert.deepEqual([await listed(), await started.groupMembers(`ocfs2 volume ${A}`)], [[], []]);
  });

  await t.test('drops the mount of a client that dies before the go-ahead, and keeps it after', async () => {
    const [early, late] = [host.connect(), host.connect()];
    // Stopped, so that it finds the request and the end of the connection together.
    host.daemon.child.kill('SIGSTOP');
    early.send(mount(B));
    await new Promise((resolve) => early.socket.end(resolve));
    host.daemon.child.kill('SIGCONT');
    await waitFor('the early mount to end', () => host.daemon.stderr.includes(B));
    early.close();
    await expect(late, [[mount(C), 0]]);
    late.close();
    assert.deepEqual(await listed(), [C]);
    await waitFor('the unmount', async () => (await host.ask(`UNMOUNT ocfs2 ${C} ocfs2`)).code === 0);
  });

  await t.test('ignores bad messages, and has them in its dump', async () => {
    const client = host.connect();
    for (const text of ['', 'HELLO', 'DUMP ', 'MOUNT ocfs2', 'LISTMOUNTS a b', 'constructor', '\xff'.repeat(256)])
      client.send(text);
    assert.match((await client.ask('DUMP')).items.join(''), /serving the cluster.*ignored the message "HELLO"/s);
    client.close();
  });

  await t.test('does not start on the wrong stack, without a version, or beside another', async () => {
    const cases = [
      [{ stack: 'o2cb' }, /names the stack "o2cb"/],
      [{ version: '' }, /no version; load the module/],
      [{ flags: ['--socket', host.socket] }, /another control daemon has it/],
      [{ version: '2.0' }, /runs locking protocol 1\.0, which this node, with 2\.0, cannot/],
      [{ flags: ['--device', '/dev/null'] }, /handshake with \/dev\/null failed: it does not offer/],
    ];
    for (const [options, message] of cases) {
      const { code, stderr } = await new Host(started.gatewayAddress, options).daemon.ended;
      assert.notEqual(code, 0);
      assert.match(stderr, message);
    }
  });

  await t.test('exits on a signal only when nothing is mounted', async () => {
    await host.mount(A);
    for (const signal of ['SIGTERM', 'SIGINT', 'SIGHUP', 'SIGUSR1', 'SIGQUIT']) host.daemon.child.kill(signal);
    await waitFor('three refusals', () => host.daemon.stderr.split('not exiting').length === 4);
    await expect(host, [[`UNMOUNT ocfs2 ${A} ocfs2`, 0]]);
    assert.doesNotMatch(host.daemon.stderr, /Debugger/);
    host.daemon.child.kill('SIGTERM');
    assert.equal((await host.daemon.ended).code, 0);
  });
});

test('control daemons on three nodes', { skip }, async (t) => {
  const nodes = await processCluster(t, Array(3).fill({ serve: '127.0.0.1:0', leaseMs: 2000 }));
  const gateways = await Promise.all(nodes.map((each) => each.run(({ node }) => node.gatewayAddress)));
  const first = await new Host(gateways[0], { version: '1.1' }).ready();
  const start = (i) => new Host(gateways[i], { version: '1.2' }).ready();
  let [second, third] = await Promise.all([start(1), start(2)]);
  const downs = (host) => host.told.slice(3);

  await t.test("run the first one's version, and refuse an older one", async () => {
    assert.deepEqual(third.told, ['T01', 'SETN 00000003', 'SETV 01 01']);
    assert.match((await new Host(gateways[1], { version: '1.0' }).daemon.ended).stderr, /runs locking protocol 1\.1/);
  });

  await t.test('report a daemon that dies for the volumes that it had, and no unmount', async () => {
    for (const uuid of [A, B]) await Promise.all([first, second].map((host) => host.mount(uuid)));
    await second.ask(`UNMOUNT ocfs2 ${B} ocfs2`);
    second.daemon.child.kill('SIGKILL');
    await waitFor('the notice', () => downs(first).length > 0);
    assert.deepEqual([downs(first), downs(third)], [[`DOWN ${A} 00000002`], []]);
    second = await start(1);
  });

  await t.test('exit when their node is lost, before the others report it', async () => {
    await Promise.all([second, third].map((host) => host.mount(B)));
    nodes[2].child.kill('SIGSTOP');
    await waitFor('the notices', () => downs(first).length > 1 && downs(second).length > 0);
    assert.match(third.daemon.stderr, /exiting, as the cluster is lost/);
    assert.equal((await third.daemon.ended).code, 69);
    assert.deepEqual([downs(first).slice(1), downs(second)], Array(2).fill([`DOWN ${B} 00000003`]));
  });

  await t.test('exit when their node is closed', async () => {
    await nodes[1].leave();
    assert.equal((await second.daemon.ended).code, 69);
  });
});
