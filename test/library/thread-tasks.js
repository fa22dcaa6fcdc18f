// What the worker threads of threads.test.js run.
import assert from 'node:assert/strict';
import { parentPort, workerData } from 'node:worker_threads';
import { connectThread } from '../../dist/index.js';
import { Random } from '../simulation/scheduler.js';

const connection = await connectThread(workerData.port);
const db = await connection.attach('test');

/** A counter, repeated to fill the value, so that a torn one shows. */
function countIn(value) {
  if (value === undefined) return 0;
  const words = new Int32Array(value.slice().buffer);
  assert.ok(
    words.every((word) => word === words[0]),
    'a torn value',
  );
  return words[0];
}
const valueOf = (count, wordCount) => new Uint8Array(new Int32Array(wordCount).fill(count).buffer);

const tasks = {
  /** Adds to shared counters by both paths, and marks each one in shared memory while it holds it. */
  async count({ seed, rounds, inside }) {
    const random = new Random(seed);
    const cursor = db.cursor();
    const buffer = new Uint8Array(4096);
    for (let round = 0; round < rounds; round++) {
      const index = random.below(inside.length);
      const key = Buffer.from(`counter ${index}`);
      const add = (value) => {
        assert.equal(Atomics.add(inside, index, 1), 0, 'two holders');
        const next = valueOf(countIn(value) + 1, random.chance(0.9) ? 16 : 1 + random.below(1000));
        Atomics.sub(inside, index, 1);
        return next;
      };
      if (cursor.tryLock(key))
        cursor.storeUnlock(add(cursor.read(buffer) < 0 ? undefined : buffer.subarray(0, cursor.valueLength)));
      else await db.withLock(key, (record) => record.store(add(record.value)));
      if (round % 8 === 0) assert.ok(countIn(await db.fetch(key)) > 0);
    }
  },

  async hold() {
    await db.fetchLocked('held');
    parentPort.postMessage('holding');
    await db.fetchLocked('awaited');
  },

  async storeForEver() {
    await db.store('spun', valueOf(0, 8000));
    const [cursor, key, values] = [db.cursor(), Buffer.from('spun'), [valueOf(1, 8000), valueOf(2, 8000)]];
    assert.ok(cursor.tryLock(key));
    parentPort.postMessage('storing');
    for (let i = 0; i < 1e9; i++) cursor.store(values[i & 1]);
  },
};

await tasks[workerData.task](workerData);
await connection.close();
