// A cursor treats a buffer that it has seen often in another way than a new one, so each test repeats its cycle.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { LeaseBoard } from '../../dist/engine/lease-board.js';
import { HeldLock } from '../../dist/workers/session/held-lock.js';
import { code, node } from '../support/cluster.js';

const CYCLES = 100;

async function lock(db, cursor, key) {
  for (let tries = 0; !cursor.tryLock(key); tries++) {
    assert.ok(tries < 100, 'the record becomes free');
    await db.withLock(key, () => undefined);
  }
}

/** Adds 1 to every byte, many times. */
async function count(db, cursor, key, buffer) {
  for (let cycle = 0; cycle < CYCLES; cycle++) {
    await lock(db, cursor, key);
    buffer.fill(0xee);
    assert.equal(cursor.read(buffer), buffer.length);
    for (let i = 0; i < buffer.length; i++) buffer[i]++;
    cursor.storeUnlock(buffer);
  }
}

const ramp = (length, start) => Uint8Array.from({ length }, (_, i) => start + i);

test('a cursor copies exactly, whatever the length and the alignment of its buffer', async (t) => {
  const db = await (await node(t)).attach('test');
  const cursor = db.cursor();
  for (const length of [0, 3, 4, 8, 12, 64, 200, 512, 520]) {
    for (const offset of [8, 9, 12]) {
      const key = Buffer.from(`${length} at ${offset}`);
      const around = new Uint8Array(length + 24);
      await db.store(key, ramp(length, 0));
      await count(db, cursor, key, around.subarray(offset, offset + length));
      assert.deepEqual(new Uint8Array(await db.fetch(key)), ramp(length, CYCLES));
      assert.ok([...around.subarray(0, offset), ...around.subarray(offset + length)].every((byte) => byte === 0));
    }
  }
});

test('a familiar buffer meets other lengths, a missing lock, and its own end', async (t) => {
  const db = await (await node(t)).attach('test');
  const [cursor, key, buffer] = [db.cursor(), Buffer.from('key'), new Uint8Array(64)];
  await db.store(key, buffer);
  await count(db, cursor, key, buffer);
  assert.throws(() => cursor.read(buffer), code('LOCK_LOST'));
  assert.throws(() => cursor.storeUnlock(buffer), code('LOCK_LOST'));

  await lock(db, cursor, key);
  cursor.storeUnlock(buffer, 8);
  await lock(db, cursor, key);
  assert.equal(cursor.read(buffer.fill(1)), 8);
  assert.deepEqual([buffer[7], buffer[8]], [CYCLES, 1]);
  cursor.storeUnlock(buffer);
  assert.deepEqual(new Uint8Array(await db.fetch(key)), buffer);

  structuredClone(buffer.buffer, { transfer: [buffer.buffer] });
  await lock(db, cursor, key);
  assert.throws(() => cursor.read(buffer), code('INVALID'));
  cursor.unlock();
});

test('the shortest way to store is closed outside the lease and after a loss of locks (invariant C1)', () => {
  let [nowMs, stores] = [0, 0];
  const lease = new LeaseBoard(() => nowMs);
  const channel = { table: { index: new Int32Array(32), tryStoreLongs: () => ++stores > 0 } };
  const held = new HeldLock({ lease, release() {}, untrack() {} }, channel);
  const tryAt = (timeMs) => {
    nowMs = timeMs;
    held.take(channel, 16, 0);
    return held.tryStoreUnlock(new BigInt64Array(1));
  };
  lease.endsAtMs = 10;
  assert.deepEqual([tryAt(9), tryAt(10)], [true, false]);
  lease.endsAtMs = 20;
  lease.endLockEpoch();
  assert.deepEqual([tryAt(11), stores], [false, 1]);
});
