// One cluster goes through these in order. The first node has room, and the other two have little.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { client, isBusy } from '../gateway/support.js';
import { code, text } from '../support/cluster.js';
import { daemonCluster, untilFormed, untilOrLogs } from '../support/daemons.js';
import { FUNCTIONS } from '../support/ways.js';
import { REPLICATED } from './calls.js';

const KEYS = Array.from({ length: 8 }, (_, i) => `key ${i}`);
const TOO_LONG_FOR_A_BACKUP = Buffer.alloc(8 << 20, 'new');
const FULL = { ...code('FULL'), outcomeUnknown: false };

test('a cluster whose backups are short of room, and which loses nodes', async (t) => {
  const nodes = await daemonCluster(t, (i) => ({
    flags: ['--functions', FUNCTIONS, '--memory-limit', i === 0 ? '128MiB' : '4MiB'],
  }));
  const [owner, ...others] = nodes;
  const { connection } = await client(
    t,
    nodes.map(({ gateway }) => gateway),
    { timeoutMs: 30_000 },
  );
  const db = await connection.attach('losses', REPLICATED);
  const expectOld = async (node) => {
    const seen = await node.attach('losses', REPLICATED);
    for (const key of KEYS) assert.equal(text(await seen.fetch(key))?.slice(0, 10), 'o', key);
  };

  await t.test('when the backups are full, stores fail and deletes make room', async () => {
    const filler = Buffer.alloc(100_000);
    let count = 0;
    await assert.rejects(async () => {
      for (; count < 200; count++) await db.store(`filler ${count}`, filler);
    }, FULL);
    assert.equal(await db.fetch(`filler ${count}`), undefined);
    for (let i = 0; i < count; i++) await db.delete(`filler ${i}`);
    await db.store(`filler ${count}`, filler);
  });

  await t.test('a change that no backup has room for fails, and the lock stays', async () => {
    for (const key of KEYS) await db.store(key, 'o');
    await (await connection.attach('losses')).store('the owner has room', TOO_LONG_FOR_A_BACKUP);
    await assert.rejects(db.store(KEYS[0], TOO_LONG_FOR_A_BACKUP), FULL);
    await assert.rejects(db.conditionalAppend(KEYS[1], 'hasRoom', TOO_LONG_FOR_A_BACKUP), FULL);
    await assert.rejects((await db.fetchLocked(KEYS[2])).storeUnlock(TOO_LONG_FOR_A_BACKUP), FULL);
    const held = await db.fetchLocked(KEYS[3]);
    await assert.rejects(held.store(TOO_LONG_FOR_A_BACKUP), FULL);
    assert.ok(await isBusy(db, KEYS[3]));
    await held.unlock();
    for (const key of KEYS) assert.equal(await isBusy(db, key), false, key);
    for (const node of nodes) await expectOld(node);
  });

  await t.test("the owner's death keeps the old values, and a client's lock with its fence", async () => {
    const held = await db.fetchLocked('held');
    const { fence } = held;
    await owner.kill();
    await held.store('after the failover');
    for (const node of others) await expectOld(node);
    const rival = await others[1].attach('losses', REPLICATED);
    assert.ok(await isBusy(rival, 'held'));
    assert.deepEqual([held.signal.aborted, held.fence], [false, fence]);
    await held.unlock();
    await rival.withLock('held', (next) => {
      assert.equal(text(next.value), 'after the failover');
      assert.ok(next.fence > fence);
    });
    for (const node of others) assert.doesNotMatch(node.log, /possible loss/);
  });

  await t.test('losing two of three is logged, and holders are told before the next grant', async () => {
    owner.start();
    await untilFormed(nodes);
    const held = await Promise.all(KEYS.map((key) => db.fetchLocked(key, { leaseMs: 600_000 })));
    await Promise.all(others.map((node) => node.kill()));
    for (const node of others) node.start();
    await untilOrLogs(nodes, 'the warning', () => nodes.some(({ log }) => log.includes('possible loss')));
    const rival = await owner.attach('losses', REPLICATED);
    const take = (key, i) => rival.withLock(key, () => assert.ok(held[i].signal.aborted, key), { timeoutMs: 30_000 });
    await Promise.all(KEYS.map(take));
  });
});
