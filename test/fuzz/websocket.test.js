import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Receiver, Sender } from 'ws';
import { WebSocketReader, writeHeader } from '../../dist/net/protocol/websocket-frames.js';
import { shardNamedIn } from '../../dist/net/protocol/websocket-handshake.js';
import { fuzz } from './fuzz.js';

const MESSAGE_BYTES_MAX = 70_000;
const [CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG] = [0, 1, 2, 8, 9, 10];
const LENGTHS = [0, 0, 1, 2, 3, 5, 13, 24, 48, 125, 126, 127, 300];
const LONG_LENGTHS = [65_535, 65_536, MESSAGE_BYTES_MAX, MESSAGE_BYTES_MAX + 1];
const CLOSE_CODES = [0, 999, 1000, 1003, 1004, 1005, 1006, 1007, 1014, 1015, 2999, 3000, 4999, 5000];

/** Frames as `ws` writes them: messages whole and in parts, with control frames among them. */
function makeStream(random, isMasked) {
  const parts = [];
  const bytesOf = (length) => Buffer.alloc(length, Buffer.from([1, 2, 3, 4, 5].map(() => random.below(256))));
  const generateMask = (mask) => mask.set(random.chance(0.3) ? [0, 0, 0, 0] : bytesOf(4));
  const add = (opcode, fin, payload) => {
    const options = { opcode, fin, mask: isMasked, generateMask, maskBuffer: Buffer.alloc(4), readOnly: true };
    parts.push(...Sender.frame(payload, options));
  };
  for (let count = 1 + random.below(5); count > 0; count--) {
    const frameCount = random.pick([1, 1, 1, 2, 4]);
    for (let i = 0; i < frameCount; i++) {
      const payload = bytesOf(random.pick(random.chance(0.02) ? LONG_LENGTHS : LENGTHS));
      add(i === 0 ? random.pick([BINARY, BINARY, TEXT]) : CONTINUATION, i === frameCount - 1, payload);
      if (random.chance(0.2)) add(random.pick([PING, PONG]), true, bytesOf(random.pick([0, 4, 125])));
    }
  }
  const code = random.pick(CLOSE_CODES);
  const goodbye = Buffer.concat([Buffer.of(code >> 8, code & 255), Buffer.from('adiós')]);
  if (random.chance(0.5)) add(CLOSE, true, goodbye.subarray(0, random.pick([0, 1, 2, goodbye.length])));
  return Buffer.concat(parts);
}

/** Through one buffer that is overwritten after each chunk, as a socket's is. */
function readWithOurs(stream, isMasked, nextChunkBytes) {
  const events = [];
  const reader = new WebSocketReader(
    { isMasked, messageBytesMax: MESSAGE_BYTES_MAX, framesMax: Infinity },
    {
      onMessage: (bytes, isBinary) => events.push([isBinary ? 'binary' : 'text', Buffer.from(bytes)]),
      onPing: (bytes) => events.push(['ping', Buffer.from(bytes)]),
      onClose: (code, reason) => events.push(['close', code, reason]),
      onViolation: () => events.push(['violation']),
    },
  );
  const chunk = new Uint8Array(stream.length + 16);
  for (let at = 0; at < stream.length;) {
    const byteCount = stream.copy(chunk, 0, at, at + nextChunkBytes());
    reader.read(chunk, byteCount);
    chunk.fill(0xff, 0, byteCount);
    at += byteCount;
  }
  return events;
}

async function readWithWs(stream, isMasked) {
  const events = [];
  const receiver = new Receiver({ isServer: isMasked, maxPayload: MESSAGE_BYTES_MAX, skipUTF8Validation: true });
  receiver.on('message', (bytes, isBinary) => events.push([isBinary ? 'binary' : 'text', Buffer.from(bytes)]));
  receiver.on('ping', (bytes) => events.push(['ping', Buffer.from(bytes)]));
  // The option that lets any text pass does so for reasons too.
  receiver.on('conclude', (code, reason) =>
    events.push(Buffer.from(String(reason)).equals(reason) ? ['close', code, String(reason)] : ['violation']),
  );
  receiver.on('error', () => {});
  if (await new Promise((resolve) => receiver.write(Buffer.from(stream), resolve))) events.push(['violation']);
  return events;
}

test('the WebSocket reader agrees with ws, however a stream is changed and cut', async (t) => {
  const kinds = new Set();
  await fuzz(t, { count: 4000, fraction: 0.9 }, async (mutator) => {
    const isMasked = mutator.chance(0.5);
    const valid = makeStream(mutator, isMasked);
    const changed = mutator.pick([() => valid, () => mutator.bytes(valid), () => mutator.inPlace(valid)])();
    // `ws` objects to a header before all of it has come, so the stream must not end within one.
    const stream = Buffer.concat([changed, Buffer.alloc(300, 0xff)]);
    const expected = await readWithWs(stream, isMasked);
    const chunkBytesMax = mutator.pick([1, 3, 20, 500]) * (stream.length > 10_000 ? 20 : 1);
    for (const nextChunkBytes of [() => stream.length, () => 1 + mutator.below(chunkBytesMax)]) {
      const events = readWithOurs(stream, isMasked, nextChunkBytes);
      assert.deepEqual(events, expected);
    }
    for (const [kind] of expected) kinds.add(kind);
  });
  assert.deepEqual([...kinds].sort(), ['binary', 'close', 'ping', 'text', 'violation']);
});

test('ws reads the headers that we write', async () => {
  for (const isMasked of [false, true]) {
    for (const length of [...LENGTHS, 65_535, 65_536]) {
      const [header, payload] = [Buffer.alloc(14, 0xff), Buffer.alloc(length, 'abc')];
      const frame = Buffer.concat([header.subarray(0, writeHeader(header, BINARY, length, isMasked)), payload]);
      assert.deepEqual(await readWithWs(frame, isMasked), [['binary', payload]]);
    }
  }
});

test('whatever first bytes say, they name no shard or a whole number', (t) =>
  fuzz(t, { count: 1000, fraction: 0.1 }, (mutator) => {
    const shard = shardNamedIn(mutator.bytes('GET / HTTP/1.1\r\nmainz-shard: 12\r\n\r\n'));
    assert.ok(shard === undefined || (Number.isSafeInteger(shard) && shard >= 0), String(shard));
  }));
