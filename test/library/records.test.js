import assert from 'node:assert/strict';
import { once } from 'node:events';
import { describe, test } from 'node:test';
import { connect } from '../../dist/index.js';
import { code, node, text } from '../support/cluster.js';

const ways = {
  embedded: async (t, options) => node(t, options),
  client: async (t, options) => {
    const client = await connect((await node(t, { serve: '127.0.0.1:0', ...options })).gatewayAddress);
    t.after(() => client.close());
    return client;
  },
};

for (const [way, open] of Object.entries(ways)) {
  describe(way, () => {
    const database = async (t, options) => (await open(t, { shards: 2, ...options })).attach('test');

    test('stores, reads and deletes, and keeps databases and empty values apart', async (t) => {
      const connection = await open(t);
      const [a, b] = [await connection.attach('a'), await connection.attach('b')];
      assert.equal(await a.fetch('k'), undefined);
      await a.store('k', 'é');
      await b.store('k', '');
      await a.store('', 'empty key');
      assert.deepEqual(await a.fetch(new TextEncoder().encode('k')), new Uint8Array([0xc3, 0xa9]));
      assert.deepEqual(await b.fetch('k'), new Uint8Array());
      assert.equal(text(await a.fetch('')), 'empty key');
      assert.equal(await a.fetch('k\0'), undefined);
      await a.delete('k');
      assert.equal(await a.fetch('k'), undefined);
    });

    test('a lock belongs to its handle, and waiters go in order of arrival', async (t) => {
      const db = await database(t);
      const first = await db.fetchLocked('k');
      const order = [];
      const wait = (i) => db.withLock('k', (record) => order.push([i, record.fence]));
      const waiters = [0, 1, 2, 3].map(wait);
      await assert.rejects(db.fetchLocked('k', { timeoutMs: 0 }), code('BUSY'));
      await assert.rejects(db.store('k', 'x', { timeoutMs: 20 }), code('TIMEOUT'));
      first.unlock();
      await Promise.all([...waiters, wait(4)]);
      assert.deepEqual(
        order.map(([i]) => i),
        [0, 1, 2, 3, 4],
      );
      order.reduce((last, [, fence]) => {
        assert.ok(fence > last);
        return fence;
      }, first.fence);
      assert.equal(await db.fetch('k'), undefined);
    });

    test('a call does not overtake one that has not reached the shard yet', async (t) => {
      const db = await database(t);
      await db.store('k', '');
      const holder = await db.fetchLocked('k');
      const order = [];
      const early = db.withLock('k', () => order.push('early'));
      holder.unlock();
      await Promise.all([early, db.withLock('k', () => order.push('late'))]);
      assert.deepEqual(order, ['early', 'late']);
    });

    test('an aborted wait rejects with the reason and leaves no lock behind', async (t) => {
      const db = await database(t);
      const holder = await db.fetchLocked('k');
      const controller = new AbortController();
      const waiting = assert.rejects(db.fetchLocked('k', { signal: controller.signal }), RangeError);
      controller.abort(new RangeError('enough'));
      await holder.unlock();
      await waiting;
      await db.withLock('k', () => {}, { timeoutMs: 10_000 });
      await assert.rejects(db.fetch('k', { signal: controller.signal }), RangeError);
    });

    test('a read sees the last store without waiting for the lock', async (t) => {
      const db = await database(t);
      await db.store('k', 'one');
      const record = await db.fetchLocked('k');
      const before = record.value;
      const source = Buffer.from('two');
      const storing = record.store(source);
      source.fill(0);
      await storing;
      assert.equal(text(await db.fetch('k')), 'two');
      await record.storeUnlock('six');
      assert.equal(text(before), 'one');
      await assert.rejects(record.store('late'), code('LOCK_LOST'));
      await record.unlock();
      assert.equal(text(await db.fetch('k')), 'six');
    });

    test('withLock unlocks after a throw, and reports a failed store that nobody awaited', async (t) => {
      const db = await database(t);
      const huge = new Uint8Array(16 * 2 ** 20 + 1);
      await assert.rejects(
        db.withLock('k', () => assert.fail('mine')),
        /mine/,
      );
      await assert.rejects(
        db.withLock('k', (record) => {
          record.store(huge);
        }),
        code('TOO_LARGE'),
      );
      await db.withLock('k', (record) => assert.rejects(record.store(huge), code('TOO_LARGE')));
      await db.withLock('k', (record) => ['a', 'b'.repeat(999), 'c'].forEach((value) => record.store(value)));
      await assert.rejects((await db.fetchLocked('k')).storeUnlock(huge), code('TOO_LARGE'));
      await assert.rejects(
        db.withLock('k', (record) => {
          record.storeUnlock(huge);
        }),
        code('TOO_LARGE'),
      );
      assert.equal(await db.withLock('k', (record) => text(record.value), { timeoutMs: 0 }), 'c');
    });

    test('withLocks takes all or none, in any order, without deadlock', async (t) => {
      const db = await database(t);
      await Promise.all([db.store('a', '100'), db.store('b', '100')]);
      const move = (keys) =>
        db.withLocks(keys, async ([from, to]) => {
          await from.store(String(text(from.value) - 1));
          await to.store(String(Number(text(to.value)) + 1));
        });
      await Promise.all(Array.from({ length: 60 }, (_, i) => move(i % 3 === 0 ? ['a', 'b'] : ['b', 'a'])));
      assert.deepEqual([text(await db.fetch('a')), text(await db.fetch('b'))], ['120', '80']);
      await db.withLocks(['a', Buffer.from('a')], ([x, y]) => assert.equal(x, y));
      await db.withLock('b', async () => {
        await assert.rejects(db.withLocks(['a', 'b'], assert.fail, { timeoutMs: 0 }), code('BUSY'));
        await db.withLock('a', () => {}, { timeoutMs: 0 });
      });
    });

    test('takes the largest key and value, and refuses more', async (t) => {
      const db = await database(t);
      const key = Buffer.alloc(4096, 7);
      const value = Buffer.alloc(16 * 2 ** 20, 'abcdefg');
      await db.store(key, value);
      await assert.rejects(db.store(key, Buffer.alloc(value.length + 1)), code('TOO_LARGE'));
      await assert.rejects(db.fetch(Buffer.alloc(4097)), code('TOO_LARGE'));
      assert.ok(value.equals(await db.fetch(key)));
      for (const bad of [7, undefined, '\ud800']) await assert.rejects(db.fetchLocked(bad), code('INVALID'));
      await assert.rejects(db.fetchLocked('k', { timeoutMs: -1 }), code('INVALID'));
    });

    test('a full node refuses, changes nothing, and reuses freed space for any size', async (t) => {
      const db = await database(t, { shards: 1, memoryLimitBytes: 2 ** 20 });
      let count = 0;
      await assert.rejects(async () => {
        for (; count < 2000; count++) await db.store(`k${count}`, Buffer.alloc(1000, 1));
      }, code('FULL'));
      assert.ok(count > 800);
      await assert.rejects(db.store('k0', Buffer.alloc(9000)), code('FULL'));
      assert.deepEqual(await db.fetch('k0'), new Uint8Array(1000).fill(1));
      await db.store('k0', Buffer.alloc(1000, 2));
      for (let i = 0; i < count; i++) await db.delete(`k${i}`);
      await db.store('large', Buffer.alloc(700_000));
    });

    test('close ends waits, loses locks and refuses calls', async (t) => {
      const connection = await open(t);
      const db = await connection.attach('test');
      const record = await db.fetchLocked('k');
      const aborted = once(record.signal, 'abort');
      const waiting = assert.rejects(db.fetchLocked('k'), code('CLOSED'));
      await Promise.all([connection.close(), connection.close()]);
      await Promise.all([aborted, waiting]);
      await assert.rejects(record.store('x'), code('LOCK_LOST'));
      await assert.rejects(db.fetch('k'), code('CLOSED'));
      await assert.rejects(connection.status(), code('CLOSED'));
    });
  });
}
