import assert from 'node:assert/strict';
import { test } from 'node:test';
import { cluster, code, settled, text } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';

const keys = Array.from({ length: 24 }, (_, i) => `key ${i}`);

test('records move between nodes with different shard counts', async (t) => {
  const { nodes, dbs } = await cluster(t, [{ shards: 1 }, { shards: 2 }, { shards: 3 }]);
  const [a, b, c] = dbs;
  const migrations = async (i) => (await nodes[i].status()).local.migrationsIn;

  await t.test('a read leaves the record where it is, and a lock brings it', async () => {
    for (const key of keys) await a.store(key, key);
    for (const key of keys) assert.equal(text(await b.fetch(key)), key);
    assert.equal(await migrations(1), 0);
    for (const key of keys) await b.withLock(key, (record) => assert.equal(text(record.value), key));
    assert.equal(await migrations(1), keys.length);
  });

  await t.test('timeoutMs 0 fails because a record is held, never because it is remote', async () => {
    for (const key of keys) {
      const held = await a.fetchLocked(key, { timeoutMs: 0 });
      await assert.rejects(c.fetchLocked(key, { timeoutMs: 0 }), code('BUSY'));
      // This leaves b in the lmaster's queue with nobody waiting.
      await assert.rejects(b.fetchLocked(key, { timeoutMs: 5 }), code('TIMEOUT'));
      await assert.rejects(b.fetchLocked(key, { timeoutMs: 0 }), code('BUSY'));
      await held.unlock();
      for (const db of [c, b, a]) await db.withLock(key, () => {}, { timeoutMs: 0 });
    }
  });

  await t.test('a read finds the holder while others are queued behind it', async () => {
    for (const key of keys) {
      const held = await a.fetchLocked(key);
      await held.store('held');
      const queued = b.store(key, 'later');
      await assert.rejects(c.fetchLocked(key, { timeoutMs: 5 }), code('TIMEOUT'));
      assert.deepEqual([text(await b.fetch(key)), text(await c.fetch(key))], ['held', 'held']);
      await Promise.all([held.unlock(), queued]);
      assert.equal(text(await a.fetch(key)), 'later');
    }
  });

  await t.test('the largest value moves whole', async () => {
    const value = Buffer.alloc(16 * 2 ** 20, 'abcdefg');
    await a.store('large', value);
    assert.ok(value.equals(await b.fetch('large')));
    await c.withLock('large', (record) => assert.ok(value.equals(record.value)));
  });

  await t.test('a node in a tight loop lets the others have their turn', async () => {
    let isDone = false;
    const loop = (async () => {
      while (!isDone) await a.withLock('hot', (record) => record.store('a'));
    })();
    for (let i = 0; i < 20; i++) await dbs[1 + (i % 2)].withLock('hot', () => {});
    isDone = true;
    await loop;
  });

  await t.test('a recovery keeps locks, values and waiters', async () => {
    const held = await a.fetchLocked(keys[0]);
    const waiting = b.fetchLocked(keys[0]);
    const { generation } = await nodes[2].status();
    await nodes[2].administer({ action: 'recover' });
    assert.ok((await settled(nodes)).generation > generation);
    await held.storeUnlock('through');
    const next = await waiting;
    assert.ok(next.fence > held.fence);
    assert.equal(text(next.value), 'through');
    await next.unlock();
  });

  await t.test('deleted records are freed on every node, and their fences go on rising', async () => {
    const fence = await a.withLock(keys[0], (record) => record.fence);
    for (const key of [...keys, 'large', 'hot']) await c.delete(key);
    for (const each of nodes) await waitFor('an empty table', async () => (await each.status()).local.entries === 0);
    await b.withLock(keys[0], (record) => assert.ok(record.fence > fence && record.value === undefined));
  });
});

test('a record that does not fit on the node that asks is not lost', async (t) => {
  const { dbs } = await cluster(t, [{ shards: 1, memoryLimitBytes: 2 ** 20 }, {}, {}]);
  const [small, large, third] = dbs;
  const value = Buffer.alloc(3 * 2 ** 20, 'xyz');
  for (const key of keys.slice(0, 6)) {
    await large.store(key, value);
    await assert.rejects(small.fetchLocked(key), code('FULL'));
    assert.ok(value.equals(await small.fetch(key)));
    await third.withLock(key, (record) => assert.ok(value.equals(record.value)));
  }
});

for (const [name, host, options] of [
  ['IPv6', '[::1]', {}],
  ['host names', 'localhost', {}],
  ['a secret', '127.0.0.1', { secret: 'sesame', shards: 2 }],
]) {
  test(`nodes link over ${name}`, async (t) => {
    const { dbs } = await cluster(t, [options, options], host);
    const value = Buffer.alloc(2 ** 20, name);
    for (const key of keys) await dbs[0].store(key, value);
    for (const key of keys) await dbs[1].withLock(key, (record) => assert.ok(value.equals(record.value)));
  });
}

test('stale copies give way when memory is short', async (t) => {
  const small = { shards: 1, memoryLimitBytes: 4 * 2 ** 20 };
  const { nodes, dbs } = await cluster(t, [small, small]);
  for (let i = 0; i < 200; i++) {
    await waitFor('room', async () => (await nodes[0].status()).local.memoryUsedBytes < 3 * 2 ** 20);
    await dbs[0].store(`job ${i}`, Buffer.alloc(60_000));
    await dbs[1].withLock(`job ${i}`, (record) => record.store(String(record.value.length)));
  }
  assert.equal(text(await dbs[0].fetch('job 0')), '60000');
});

test('many reads of a large value wait their turn instead of filling memory', async (t) => {
  const { dbs } = await cluster(t, [{ shards: 1, memoryLimitBytes: 2 ** 31 }, {}]);
  await dbs[0].store('large', Buffer.alloc(16 * 2 ** 20));
  const lengths = await Promise.all(Array.from({ length: 70 }, async () => (await dbs[1].fetch('large')).length));
  assert.deepEqual(new Set(lengths), new Set([16 * 2 ** 20]));
});
