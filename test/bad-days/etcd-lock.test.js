import assert from 'node:assert/strict';
import dns from 'node:dns';
import { once } from 'node:events';
import { syncBuiltinESMExports } from 'node:module';
import { connect, createServer } from 'node:net';
import { before, describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { openClusterLock } from '../../dist/net/cluster-lock/open-cluster-lock.js';
import { freeAddresses } from '../support/cluster.js';
import { daemon, daemonCluster, untilFormed } from '../support/daemons.js';
import { needs } from '../support/environment.js';
import { etcdLeader, startEtcd } from '../support/etcd.js';
import { waitFor } from '../support/wait.js';

const LEASE_MS = 1000;
const DEFAULT_DELAY_MS = 5000;
const SPLIT_VOTE_MS = 3000;
const skip = needs({ programs: ['etcd'] });
const now = () => performance.now();
const base64 = (text) => Buffer.from(text).toString('base64');

test('held locks ride out elections in etcd, and end with its majority', { skip }, async (t) => {
  const members = await startEtcd(t, 3);
  const frozen = await etcdLeader(members);
  // The leader comes first, so that the nodes talk to the member that fails.
  const list = [frozen, ...members.filter((member) => member !== frozen)].map(({ address }) => address);
  const nodes = await daemonCluster(t, { flags: ['--cluster-lock', `etcd://${list}/mainz`] }, 2);
  const locks = await Promise.all(nodes.map(async (node, i) => (await node.attach('test')).fetchLocked(`k${i}`)));
  const expectUndisturbed = async (sinceMs) => {
    // By then, every answer from before the election has run out.
    const isOver = () => now() > sinceMs + DEFAULT_DELAY_MS + LEASE_MS;
    await waitFor('the end of the old hold', () => isOver() || locks.some(({ signal }) => signal.aborted));
    for (const lock of locks) await lock.store('still held');
    const { leader, generation } = await untilFormed(nodes);
    assert.deepEqual({ leader, generation }, { leader: formed.leader, generation: formed.generation });
  };

  // An election usually takes little more than a second. This is as long as one with a split vote.
  for (const member of members) member.signal('SIGSTOP');
  await sleep(SPLIT_VOTE_MS);
  for (const member of members) member.signal('SIGCONT');
  for (const lock of locks) await lock.store('still held');
  await waitFor('etcd', frozen.isHealthy);
  // A new generation is stored in etcd, so the holder has had an answer by its end.
  await (await nodes[0].connect()).administer({ action: 'recover' });
  const formed = await untilFormed(nodes);

  frozen.signal('SIGSTOP');
  await expectUndisturbed(now());
  frozen.signal('SIGCONT');
  await waitFor('the frozen member', frozen.isHealthy);
  const killed = await etcdLeader(members.filter((member) => member !== frozen));
  killed.signal('SIGKILL');
  await expectUndisturbed(now());

  frozen.signal('SIGKILL');
  const endedAtMs = now();
  await waitFor('the locks to be lost', () => locks.every(({ signal }) => signal.aborted));
  assert.ok(now() - endedAtMs < DEFAULT_DELAY_MS + 2 * LEASE_MS);
  await nodes[formed.leader].logged(/the cluster lock etcd:\S+ .*ECONNREFUSED/);
  assert.match((await nodes[formed.leader].status()).reason, /holds the cluster lock .*ECONNREFUSED/);
  await nodes[formed.leader].stop('SIGTERM', 12_000);
});

test('a missing JSON gateway is named, with its cure', { skip }, async (t) => {
  const [{ address }] = await startEtcd(t, 1, ['--enable-grpc-gateway=false']);
  const node = (await daemon(t, { flags: ['--cluster-lock', `etcd://${address}/mainz`] })).start();
  await node.logged(/no JSON gateway \(HTTP 404\).*--enable-grpc-gateway.*enable-grpc-gateway: true/);
  assert.equal(await node.isReady(), false);
});

/** A way to etcd that can fall silent. */
async function relay(t, address) {
  const sockets = new Set();
  const way = { isSilent: false };
  const server = createServer((near) => {
    const far = connect(Number(address.split(':')[1]), '127.0.0.1');
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on('data', (bytes) => way.isSilent || to.write(bytes));
      from.on('error', () => {}).on('close', () => to.destroy());
    }
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  way.port = server.address().port;
  way.address = `127.0.0.1:${way.port}`;
  way.close = () => {
    server.close();
    for (const socket of sockets) socket.destroy();
  };
  t.after(way.close);
  return way;
}

/** One node's handle on the lock, which keeps trying to take it. */
async function contender(t, addresses, key, delayMs = DEFAULT_DELAY_MS) {
  const warnings = [];
  const context = { leaseMs: LEASE_MS, now, warn: (text) => warnings.push(text) };
  const lock = await openClusterLock(`etcd://${addresses}/${key}`, delayMs, 'a node', context);
  const trying = setInterval(() => lock.tryAcquire(), LEASE_MS / 10);
  t.after(() => {
    clearInterval(trying);
    return lock.close();
  });
  return Object.assign(lock, { warnings, taken: () => waitFor(`the lock ${key}`, () => lock.hold) });
}

const renewedAfter = (hold, timeMs) => waitFor('a renewal', () => hold.untilMs > timeMs + DEFAULT_DELAY_MS);

describe('the lock in etcd', { skip, concurrency: true }, () => {
  let etcd;
  before(async () => {
    [etcd] = await startEtcd();
  });
  const entry = async (key) => (await etcd.call('kv/range', { key: base64(`/${key}`) })).kvs?.[0];
  const valueOf = async (key) => Buffer.from((await entry(key)).value, 'base64').toString();

  test('a silent holder gives up before its lease ends, and the wait for it overlaps that lease', async (t) => {
    const way = await relay(t, etcd.address);
    const first = await contender(t, [way.address], 'silent');
    const hold = await first.taken();
    first.record(7);
    await waitFor('the generation', () => hold.generation === 7);
    const second = await contender(t, [etcd.address], 'silent');
    way.isSilent = true;
    const next = await second.taken();
    assert.ok(hold.untilMs < next.sinceMs);
    assert.equal(next.generation, 7);
    assert.ok(second.delayMs < 2.5 * LEASE_MS, `${second.delayMs}`);
    assert.match(first.trouble, /did not answer in time/);
    way.isSilent = false;
    await waitFor('the loss', () => first.warnings.some((text) => /was lost: its lease in etcd has ended/.test(text)));
  });

  test('if the key is deleted, each next holder outwaits the one that is cut off, whatever its own delay', async (t) => {
    const way = await relay(t, etcd.address);
    const hold = await (await contender(t, [way.address], 'deleted', 20_000)).taken();
    way.isSilent = true;
    await etcd.call('kv/deleterange', { key: base64('/deleted') });
    for (let turn = 0; turn < 2; turn++) {
      const next = await contender(t, [etcd.address], 'deleted', 0);
      assert.ok((await next.taken()).sinceMs + next.delayMs >= hold.untilMs);
      await next.close();
    }
    way.close();
  });

  test('a holder that comes back clears the doubt, so that the wait for it starts again', async (t) => {
    const way = await relay(t, etcd.address);
    const hold = await (await contender(t, [way.address], 'doubted', 10_000)).taken();
    const second = await contender(t, [etcd.address], 'doubted');
    way.isSilent = true;
    await waitFor('the doubt', async () => /doubted/.test(await valueOf('doubted/trust')));
    const { untilMs } = hold;
    way.isSilent = false;
    await waitFor('a renewal', () => hold.untilMs > untilMs + 2 * LEASE_MS);
    way.close();
    await etcd.call('kv/deleterange', { key: base64('/doubted') });
    assert.ok((await second.taken()).sinceMs + second.delayMs >= hold.untilMs);
  });

  test('a holder that renews costs no writes, and one that leaves costs no long wait', async (t) => {
    const first = await contender(t, [etcd.address], 'left');
    const hold = await first.taken();
    const written = await entry('left/trust');
    const second = await contender(t, [etcd.address], 'left');
    await renewedAfter(hold, hold.sinceMs + 1.1 * DEFAULT_DELAY_MS);
    assert.deepEqual([await entry('left/trust'), second.hold], [written, undefined]);
    await first.close();
    await second.taken();
    assert.equal(second.delayMs, LEASE_MS);
  });

  test('members that are dead, silent or without a name are passed over, and known names need no server', async (t) => {
    const lookups = [];
    let isServerUp = true;
    const { lookup } = dns;
    t.mock.method(dns, 'lookup', (host, options, callback) => {
      if (host === '127.0.0.1') return callback === undefined ? lookup(host, options) : lookup(host, options, callback);
      lookups.push(host);
      if (host === 'unknown.invalid') callback(new Error(`getaddrinfo ENOTFOUND ${host}`));
      else if (host !== 'hung.invalid' && isServerUp) callback(null, [{ address: '127.0.0.1', family: 4 }]);
    });
    syncBuiltinESMExports();
    const [[dead], silent, used, spare] = await Promise.all([
      freeAddresses(1),
      ...[0, 1, 2].map(() => relay(t, etcd.address)),
    ]);
    silent.isSilent = true;
    const named = [`used.invalid:${used.port}`, `spare.invalid:${spare.port}`];
    const lock = await contender(t, [dead, 'unknown.invalid', 'hung.invalid', silent.address, ...named], 'members');
    const hold = await lock.taken();
    assert.match(lock.warnings.join('\n'), /ECONNREFUSED[^]*ENOTFOUND unknown\.invalid/);
    isServerUp = false;
    used.close();
    await renewedAfter(hold, now());
    assert.equal(lock.hold, hold);
    spare.close();
    await waitFor('the trouble', () => /hung\.invalid:2379: the lookup of its name has not ended/.test(lock.trouble));
    assert.equal(lookups.filter((host) => host === 'hung.invalid').length, 1);
  });
});
