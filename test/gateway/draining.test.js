import assert from 'node:assert/strict';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { Answer } from '../../dist/net/protocol/frames.js';
import { balancer } from '../support/balancer.js';
import { cluster, code, node, settled, text } from '../support/cluster.js';
import { daemonCluster, untilFormed } from '../support/daemons.js';
import { waitFor } from '../support/wait.js';
import { FUNCTIONS } from '../support/ways.js';
import { bareClient, lockFrame, message } from './bare-client.js';
import { aborted, client, SERVE } from './support.js';

const LEASE_MS = 2000;
const DRAINING = { ...SERVE, leaseMs: LEASE_MS, drainMs: 60_000, functions: FUNCTIONS };

const readiness = async (address) => (await fetch(`http://${address}/readyz`)).status;
const untilDraining = ({ gatewayAddress }) =>
  waitFor('the node to drain', async () => (await readiness(gatewayAddress)) === 503);

test('a node that a command takes out waits for its clients', async (t) => {
  const { nodes, dbs } = await cluster(t, [DRAINING, { ...DRAINING, shards: 2 }, DRAINING]);
  const [, leaver] = nodes;
  const commands = [
    [{ action: 'stop' }, { action: 'continue' }],
    [{ action: 'ban', durationMs: 60_000 }, { action: 'unban' }],
    [{ action: 'remove' }],
  ];
  await t.test('and an idle client stays, so that its next command is for the same node', async (t) => {
    const { connection } = await client(t, [leaver.gatewayAddress, nodes[2].gatewayAddress]);
    await connection.administer({ action: 'stop' });
    assert.equal((await connection.status()).self, 1);
    await connection.administer({ action: 'continue' });
    await settled(nodes);
  });
  for (const [command, undo] of commands) {
    await t.test(command.action, async (t) => {
      const key = command.action;
      const { db, connection } = await client(t, [leaver.gatewayAddress, nodes[2].gatewayAddress]);
      const elsewhere = await dbs[0].fetchLocked(`${key} elsewhere`);
      const record = await db.fetchLocked(key);
      const waits = [db.withLock(`${key} elsewhere`, () => 'granted'), db.call(`${key} elsewhere`, 'add', '1')];
      const next = dbs[0].withLock(key, ({ value }) => text(value));
      let hasLeft = false;
      const leaving = nodes[0].administer({ ...command, node: 1 }).then(() => {
        hasLeft = true;
      });
      await untilDraining(leaver);
      await waitFor('the client to move', async () => (await connection.status()).self === 2);
      await elsewhere.unlock();
      assert.deepEqual([await waits[0], text(await waits[1])], ['granted', '1']);
      assert.equal((await nodes[0].status()).nodes[1].state, command.action === 'ban' ? 'banned' : 'leaving');
      assert.deepEqual([record.signal.aborted, hasLeft], [false, false]);
      await record.storeUnlock('finished');
      assert.equal(await next, 'finished');
      await leaving;
      if (undo === undefined) return;
      await nodes[0].administer({ ...undo, node: 1 });
      await settled(nodes);
    });
  }
});

test('a job on the only gateway can make further calls while the node closes, and no new job starts', async (t) => {
  const only = await node(t, { ...DRAINING, shards: 2 });
  const { db } = await client(t, only.gatewayAddress);
  const record = await db.fetchLocked('first');
  const closing = only.close();
  await untilDraining(only);
  await db.withLock('second', (second) => second.store('x'));
  // As a command that the job runs would. Its first lock leaves before it has read the notice.
  const { db: other } = await client(t, only.gatewayAddress, { timeoutMs: 2000 });
  const newJob = assert.rejects(other.fetchLocked('second'), code('UNAVAILABLE'));
  assert.equal(text(await other.fetch('second')), 'x');
  await other.store('third', 'y');
  await record.storeUnlock('done');
  await Promise.all([closing, newJob]);
});

test('a call that a drain hands back is told why the node drains', async (t) => {
  const only = await node(t, DRAINING);
  const { db } = await client(t, only.gatewayAddress);
  const record = await db.fetchLocked('first');
  const { send, answers } = await bareClient(t, only.gatewayAddress, 'mainz.2');
  const closing = only.close();
  await untilDraining(only);
  await send(message([lockFrame(1, 'second')]));
  const refusal = await waitFor('a refusal', () => answers.find(({ type }) => type === Answer.failed));
  await record.unlock();
  await closing;
  assert.equal(refusal.text, 'the node is not serving: it is shutting down');
});

test('a lock that outlasts drainMs is lost, and the node leaves', async (t) => {
  const only = await node(t, { ...DRAINING, drainMs: 400 });
  const { db } = await client(t, only.gatewayAddress);
  const record = await db.fetchLocked('job');
  const startMs = performance.now();
  const lost = aborted(record.signal).then((reason) => [reason.code, performance.now() - startMs >= 400]);
  await only.close();
  assert.deepEqual(await lost, ['LOCK_LOST', true]);
});

test('a client whose only gateway is stopped gets its refusal, and can continue it', async (t) => {
  const only = await node(t, DRAINING);
  const { db, connection } = await client(t, only.gatewayAddress, { timeoutMs: 600_000 });
  await db.store('key', 'kept');
  await connection.administer({ action: 'stop' });
  await assert.rejects(db.store('key', 'lost'), { ...code('UNAVAILABLE'), message: /stopped/ });
  await connection.administer({ action: 'continue' });
  assert.equal(await waitFor('the node to serve', async () => text(await db.fetch('key'))), 'kept');
});

test('a rolling restart under load fails no call and takes no lock', async (t) => {
  const flags = ['--lease-ms', String(LEASE_MS), '--functions', FUNCTIONS, '--drain-ms', '60000'];
  const nodes = await daemonCluster(t, { flags });
  const gateways = nodes.map(({ gateway }) => gateway);
  let turn = 0;
  // It does not look at readiness, so it goes on choosing nodes that drain or are down.
  const blind = await balancer(t, () => gateways[turn++ % 3]);
  const ways = [[gateways], [gateways[0], { route: true }], [blind.address], [blind.address, { route: true }]];
  const clients = await Promise.all(
    ways.map(([addresses, options]) => client(t, addresses, { timeoutMs: 60_000, ...options })),
  );
  const counts = new Map();
  const count = (key) => counts.set(key, (counts.get(key) ?? 0) + 1);
  const add = (record) => record.store(String(Number(text(record.value) ?? 0) + 1));
  const jobs = [
    (db, key) => db.withLock(key, add),
    (db, key) => db.call(key, 'add', '1'),
    (db, key) => db.withLock(`outer ${key}`, () => sleep(30).then(() => db.withLock(key, add))),
    (db, key) => db.store(`put ${key}`, 'x').then(() => db.withLock(key, add)),
  ];
  let isDone = false;
  const load = clients.flatMap(({ db }) =>
    jobs.map(async (job) => {
      for (let i = 0; !isDone; i++) {
        const key = `counter ${i % 7}`;
        await job(db, key);
        count(key);
        await sleep(5);
      }
    }),
  );
  const restarts = (async () => {
    for (const each of nodes) {
      assert.equal(await each.stop(), 0);
      assert.doesNotMatch(each.log, /clients still had locks/);
      each.start();
      await untilFormed(nodes);
    }
  })().finally(() => {
    isDone = true;
  });
  await Promise.all([restarts, ...load]);
  for (const [key, expected] of counts) assert.equal(text(await clients[0].db.fetch(key)), String(expected));
  assert.equal(counts.size, 7);
});
