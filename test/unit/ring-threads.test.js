import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { isMainThread, Worker, workerData } from 'node:worker_threads';
import { Doorbell } from '../../dist/workers/threads/doorbell.js';
import { createRing, RingReader, RingWriter } from '../../dist/workers/threads/ring.js';

const FRAMES = 100_000;
const LOST_WAKE_UP_MS = 20_000;

function blockUnless(bell, hasWork) {
  const startMs = performance.now();
  bell.block(hasWork, LOST_WAKE_UP_MS);
  assert.ok(performance.now() - startMs < LOST_WAKE_UP_MS, 'a wake-up was lost');
}

if (isMainThread) {
  test('two threads that sleep whenever the ring is empty or full lose no frame and no wake-up', async () => {
    const [ring, readerBell, writerBell] = [createRing(4096), new Doorbell(), new Doorbell()];
    const worker = new Worker(new URL(import.meta.url), { workerData: [ring, readerBell.buffer, writerBell.buffer] });
    let count = 0;
    const reader = new RingReader(ring, writerBell, (frame) => assert.equal(frame.a, count++));
    for (reader.drain(); count < FRAMES; reader.drain()) blockUnless(readerBell, () => reader.hasFrames);
    await once(worker, 'exit');
  });
} else {
  const [ring, readerBell, writerBell] = [workerData[0], new Doorbell(workerData[1]), new Doorbell(workerData[2])];
  const writer = new RingWriter(ring, readerBell);
  const filler = new Uint8Array(9000);
  for (let i = 0; i < FRAMES; i++) {
    writer.writeBytes(1, i, 0, 0, undefined, filler.subarray(0, i % 7 === 0 ? i % 9000 : 0));
    for (writer.flush(); writer.backlogBytes > 0; writer.flush()) blockUnless(writerBell, () => writer.canDrain);
  }
}
