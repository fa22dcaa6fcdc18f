import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { head, MalformedFrameError, Memory } from '../../dist/engine/wire/frame.js';
import { FrameReader } from '../../dist/engine/wire/frame-reader.js';
import { FrameBuffer } from '../../dist/engine/wire/frame-writer.js';
import { createRing, RingReader, RingWriter } from '../../dist/workers/threads/ring.js';
import { testSeed } from '../support/environment.js';

const frame = fc.tuple(
  ...[fc.nat(255), fc.nat(255), fc.nat(65535), fc.integer(), fc.integer(), fc.integer()],
  fc.uint8Array({ maxLength: 40 }),
  fc.option(fc.oneof(fc.uint8Array(), fc.uint8Array({ maxLength: 900, size: 'max' })), { nil: undefined }),
);

const write = (writer, [type, flags, node, ...rest]) => writer.writeBytes(head(type, flags, node), ...rest);
const collectInto =
  (list) =>
  ({ type, flags, node, a, b, c, key, value }) =>
    list.push([type, flags, node, a, b, c, key.toBytes(), value.toBytes()]);

function feed(reader, bytes) {
  const memory = Memory.ofWords(bytes.length);
  memory.bytes.set(bytes);
  reader.feed(memory, 0, bytes.length);
}

test('frames come out as they went in, wherever the stream is cut', (t) => {
  const property = fc.property(fc.array(frame), fc.infiniteStream(fc.integer({ min: 1, max: 200 })), (frames, cuts) => {
    const buffer = new FrameBuffer();
    for (const each of frames) write(buffer, each);
    const received = [];
    const reader = new FrameReader(collectInto(received));
    for (let rest = buffer.view(); rest.length > 0;) {
      const size = cuts.next().value;
      feed(reader, rest.subarray(0, size));
      rest = rest.subarray(size);
    }
    assert.deepEqual(received, frames);
  });
  fc.assert(property, { seed: testSeed(t), numRuns: 500 });
});

test('a header with an impossible length is refused before its body comes', () => {
  for (const [keyLength, valueLength] of [
    [-1, 0],
    [4105, 0],
    [0, -2],
    [0, 2 ** 24 + 2 ** 16 + 1],
  ]) {
    const header = new Uint8Array(new Int32Array([1, 0, 0, 0, keyLength, valueLength]).buffer);
    assert.throws(() => feed(new FrameReader(assert.fail), header), MalformedFrameError);
  }
});

test('a ring is a queue, also for frames larger than itself, and its bells alone keep it moving', (t) => {
  const step = fc.oneof(frame, fc.constantFrom('flush', 'drain'));
  const property = fc.property(fc.array(step, { maxLength: 100, size: 'max' }), (steps) => {
    const ring = createRing(256);
    const rung = { reader: false, writer: false };
    const received = [];
    const writer = new RingWriter(ring, {
      ring: () => {
        rung.reader = true;
      },
    });
    const reader = new RingReader(
      ring,
      {
        ring: () => {
          rung.writer = true;
        },
      },
      collectInto(received),
    );
    for (const each of steps) {
      if (each === 'flush') writer.flush();
      else if (each === 'drain') reader.drain();
      else write(writer, each);
    }
    for (writer.flush(); rung.reader || rung.writer;) {
      if (rung.reader) {
        rung.reader = false;
        reader.drain();
      }
      if (rung.writer) {
        rung.writer = false;
        writer.flush();
      }
    }
    assert.deepEqual(received, steps.filter(Array.isArray));
  });
  fc.assert(property, { seed: testSeed(t), numRuns: 300 });
});
