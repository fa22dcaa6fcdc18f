import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { getHeapSpaceStatistics } from 'node:v8';
import { Worker } from 'node:worker_threads';
import { code, node, text } from '../support/cluster.js';
import { temporaryDirectory, testSeed } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

function startThread(started, task, details = {}) {
  const port = started.threadPort();
  return new Worker(new URL('thread-tasks.js', import.meta.url), {
    workerData: { port, task, ...details },
    transferList: [port],
  });
}

test('threads count exactly while the table grows and shrinks under them', async (t) => {
  const started = await node(t, { shards: 2 });
  const db = await started.attach('test');
  const [seed, rounds, inside] = [testSeed(t), 20_000, new Int32Array(new SharedArrayBuffer(4 * 32))];
  let isCounting = true;
  const threads = [0, 1, 2].map((i) => once(startThread(started, 'count', { seed: seed + i, rounds, inside }), 'exit'));
  const counted = Promise.all(threads).finally(() => {
    isCounting = false;
  });
  for (let wave = 0; isCounting; wave++) {
    const keys = Array.from({ length: 5000 }, (_, i) => `filler ${wave} ${i}`);
    await Promise.all(keys.map((key) => db.store(key, key)));
    await Promise.all(keys.map(async (key) => assert.equal(text(await db.fetch(key)), key)));
    await Promise.all(keys.map((key) => db.delete(key)));
  }
  await counted;
  const counts = await Promise.all([...inside.keys()].map((i) => db.fetch(`counter ${i}`)));
  assert.equal(
    counts.reduce((sum, value) => sum + new Int32Array(value.buffer)[0], 0),
    3 * rounds,
  );
  await waitFor('the fillers to be freed', async () => (await started.status()).local.entries === inside.length);
});

test('a thread that ends gives up its locks and its waits', async (t) => {
  const started = await node(t);
  const db = await started.attach('test');
  const awaited = await db.fetchLocked('awaited');
  const thread = startThread(started, 'hold');
  await once(thread, 'message');
  await assert.rejects(db.fetchLocked('held', { timeoutMs: 0 }), code('BUSY'));
  await thread.terminate();
  await db.withLock('held', () => {});
  await awaited.unlock();
  await db.withLock('awaited', () => {});
});

test('neither a reader nor a thread that is killed while it stores leaves a torn value', async (t) => {
  const started = await node(t);
  const db = await started.attach('test');
  const expectWhole = (value) => assert.equal(new Set(new Int32Array(value.buffer)).size, 1);
  for (let round = 0; round < 5; round++) {
    const thread = startThread(started, 'storeForEver');
    await once(thread, 'message');
    for (let i = 0; i < 100; i++) expectWhole(await db.fetch('spun'));
    await thread.terminate();
    await db.withLock('spun', ({ value }) => expectWhole(value));
  }
});

test('the cursor takes only what is owned and free, and checks its use', async (t) => {
  const db = await (await node(t)).attach('test');
  const [cursor, key, buffer] = [db.cursor(), Buffer.from('k'), Buffer.alloc(8)];
  assert.equal(cursor.tryLock(key), false);
  const fence = await db.withLock(key, async (record) => {
    await record.store('abc');
    assert.ok(!cursor.tryLock(key));
    return record.fence;
  });
  assert.ok(cursor.tryLock(key) && cursor.fence > fence);
  assert.throws(() => cursor.tryLock(key), code('INVALID'));
  assert.throws(() => cursor.read(Buffer.alloc(2)), code('INVALID'));
  assert.equal(buffer.toString('utf8', 0, cursor.read(buffer)), 'abc');
  cursor.store(Buffer.alloc(2 ** 20));
  assert.equal(cursor.valueLength, 2 ** 20);
  assert.throws(() => cursor.store(new Uint8Array(2 ** 24 + 1)), code('TOO_LARGE'));
  cursor.storeUnlock(Buffer.from('xyz!'), 3);
  assert.throws(() => cursor.store(buffer), code('LOCK_LOST'));
  assert.equal(text(await db.fetch(key)), 'xyz');
});

test('the cursor allocates nothing', async (t) => {
  const db = await (await node(t)).attach('test');
  const [cursor, key, value] = [db.cursor(), new Uint8Array(16), new Uint8Array(64)];
  await db.store(key, value);
  const cycle = (count) => {
    for (let i = 0; i < count; i++) {
      if (!cursor.tryLock(key)) throw new Error('the record is not free');
      cursor.read(value);
      value[0]++;
      cursor.storeUnlock(value);
    }
  };
  const youngBytes = () =>
    getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space').space_used_size;
  // Only optimised code keeps numbers off the heap, and it takes a while to arrive.
  await waitFor('20,000 cycles that allocate under a byte each', () => {
    const before = youngBytes();
    cycle(20_000);
    const grown = youngBytes() - before;
    return grown >= 0 && grown < 20_000;
  });
});

test("the node's threads take the application's profiling flags, with a value in a word of its own too", async () => {
  const folder = temporaryDirectory();
  const program = `import { startNode } from '${new URL('../../dist/index.js', import.meta.url)}';
    await (await startNode({ shards: 1 })).close();`;
  const flags = ['--cpu-prof', '--cpu-prof-dir', folder, '--cpu-prof-interval=5000', '--input-type', 'module'];
  await promisify(execFile)(process.execPath, [...flags, '-e', program], { cwd: temporaryDirectory() });
  assert.ok(readdirSync(folder).length > 1, "only the application's thread was profiled");
});
