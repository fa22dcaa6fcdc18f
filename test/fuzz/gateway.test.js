import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { WebSocket, WebSocketServer } from 'ws';
import { Access, openFileLocks, Share } from '../../dist/recipes/files/index.js';
import { connect } from '../../dist/index.js';
import { ERROR_CODES } from '../../dist/api/errors.js';
import { specOf } from '../../dist/api/operations.js';
import { Frame, Slice } from '../../dist/engine/wire/frame.js';
import { readWholeFrames } from '../../dist/engine/wire/frame-reader.js';
import { FrameBuffer } from '../../dist/engine/wire/frame-writer.js';
import { align, Answer, Ask, SUBPROTOCOL } from '../../dist/net/protocol/frames.js';
import { dial } from '../cluster/tap.js';
import { client, TRANSPORTS } from '../gateway/support.js';
import { text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { FUNCTIONS } from '../support/ways.js';
import { fuzz, RUNTIME_ERROR } from './fuzz.js';

const LAST_ID = 0x7654321;
const STATUSES = [200, 204, 308, 400, 401, 403, 404, 405, 409, 413, 414, 431, 504, 505];
const REQUESTS = [
  ['GET', '/v1/db/fuzzed/a%2Fkey?timeoutMs=100'],
  ['PUT', '/v1/db/fuzzed/key%ff?timeoutMs=100', 'value'],
  ['DELETE', '/v1/db/f%C3%BCzzed/key'],
  ['POST', '/v1/admin', '{"action":"enable","node":0}'],
  ...['/', '/v1/status', '/v1/top', '/v1/locks', '/metrics', '/readyz', '/dashboard'].map((path) => ['GET', path]),
];

/** Each uses one part of the client library, and is recorded once. */
const USES = [
  async (_, db) => {
    await db.store('key', 'value');
    await db.withLock('key', (record) => record.store('other'), { signal: new AbortController().signal });
    for await (const [key] of db.traverse()) await db.fetch(key);
    await db.delete('key');
  },
  async (_, db) => {
    const stop = await db.onTrigger('list', () => {});
    await db.conditionalAppend('list', 'append', 'data').catch(() => {});
    await db.removeAndTrigger('list', 'remove', 'data').catch(() => {});
    stop();
  },
  async (connection) => {
    const users = await connection.attach('users', { persistent: true });
    await users.transaction(async (transaction) => transaction.store('key', (await transaction.fetch('key')) ?? 'v'));
    for await (const [key] of users.traverse()) await users.fetch(key);
  },
  async (connection) => {
    await connection.onMessage(7n, () => {});
    for (const to of ['all', 0]) await connection.send(to, 7n, 'data');
    await connection.administer({ action: 'enable', node: 0 });
  },
  async (connection) => {
    const group = await connection.joinGroup('group', { data: 'data' });
    await connection.groupMembers('group');
    await group.leave();
  },
  async (connection) => {
    const files = await openFileLocks(connection);
    const file = await files.open({ dev: 1, ino: 2 }, { access: Access.readData | Access.writeData, share: Share.all });
    await file.lock(0, 100);
    await files.close();
  },
  async (connection) => {
    const db = await connection.attach('fuzzed', { replicated: true });
    await db.withLock('key', (record) => record.store('value'));
    await db.delete('deleted');
  },
  async (connection) => {
    const db = await connection.attach('fuzzed', { replicated: true });
    await db.conditionalAppend('list', 'hasRoom', 'x');
    await db.removeAndTrigger('list', 'remove', 'x');
  },
];

function framesOf(bytes) {
  const frames = [];
  readWholeFrames(align(bytes), bytes.length, new Frame(), (frame) => frames.push(frame.clone()));
  return frames;
}

async function open(address) {
  const socket = new WebSocket(`ws://${address}`, SUBPROTOCOL).on('error', () => {});
  await once(socket, 'open');
  return socket;
}

/** The messages that the real client sends for `use`. */
async function record(address, use) {
  const [messages, far] = [[], await open(address)];
  const relay = new WebSocketServer({ host: '127.0.0.1', port: 0 }).on('connection', (near) => {
    near.on('message', (bytes) => {
      messages.push(framesOf(bytes));
      far.send(bytes);
    });
    far.on('message', (bytes) => near.send(bytes));
  });
  await once(relay, 'listening');
  const connection = await connect(`127.0.0.1:${relay.address().port}`);
  await use(connection, await connection.attach('fuzzed')).finally(async () => {
    await connection.close();
    far.terminate();
    relay.close();
  });
  return messages;
}

function encode(frames) {
  const buffer = new FrameBuffer();
  for (const frame of frames) buffer.writeFrame(frame);
  return Buffer.from(buffer.view());
}

/** A hold outlives its round's connection, so each round gets keys of its own for them. */
function withOwnHolds(frames, seed) {
  return frames.map((frame) => {
    if (frame.type !== Ask.perform || !specOf(frame.flags >> 4).usesHold) return frame;
    return Object.assign(frame.clone(), { key: Slice.of(Buffer.from(`${text(frame.key.view())} ${seed}`)) });
  });
}

function mutateMessage(mutator, frames) {
  if (mutator.chance(0.3)) return (mutator.chance(0.3) ? mutator.bytes : mutator.inPlace).call(mutator, encode(frames));
  // The last is the heartbeat.
  const index = mutator.below(frames.length - 1);
  const frame = frames[index].clone();
  const part = mutator.pick(['key', 'value', 'value', 'value', 'flags']);
  if (part === 'flags') frame.flags = mutator.below(256);
  else frame[part] = Slice.of(mutator.value(frame[part].view()));
  return mutator.note(encode(frames.with(index, frame)));
}

/** Resolves once the gateway has dealt with the message, or has closed the connection. */
function exchange(socket, message) {
  return new Promise((resolve) => {
    socket.onLast = resolve;
    socket.send(message);
    socket.send(encode([Object.assign(new Frame(), { type: Ask.status, a: LAST_ID, key: Slice.of(Buffer.alloc(0)) })]));
  });
}

for (const [transport, start] of Object.entries(TRANSPORTS)) {
  test(`a gateway on ${transport}`, async (t) => {
    const address = await start(t, { leaseMs: 10_000, dataDir: temporaryDirectory(), functions: FUNCTIONS });
    const { db, connection } = await client(t, address);
    const held = await db.fetchLocked('held', { leaseMs: 60_000 });
    await db.store('k', 'v');
    const recordings = [];
    for (const use of USES) recordings.push(await record(address, use));

    const hold = await (await connection.attach('test', { replicated: true })).fetchLocked('held', { leaseMs: 60_000 });

    await t.test('takes changed frames', (t) =>
      fuzz(t, { count: 160, fraction: 0.35 }, async (mutator, seed) => {
        const socket = await open(address);
        const complaints = [];
        socket.on('close', (_code, reason) => {
          complaints.push(String(reason));
          socket.onLast();
        });
        socket.on('message', (bytes) => {
          for (const { type, a, b, value } of framesOf(bytes)) {
            if (type === Answer.failed) complaints.push(`${ERROR_CODES[b]}: ${text(value.view())}`);
            if (a === LAST_ID && type !== Answer.alive) socket.onLast();
          }
        });
        for (const frames of mutator.pick(recordings).map((recorded) => withOwnHolds(recorded, seed)))
          if (socket.readyState !== WebSocket.CLOSED)
            await exchange(socket, mutator.chance(0.3) ? mutateMessage(mutator, frames) : encode(frames));
        socket.terminate();
        for (const complaint of complaints) assert.doesNotMatch(complaint, RUNTIME_ERROR);
        assert.equal(text(await db.fetch('k')), 'v');
      }),
    );

    await t.test('takes changed HTTP requests', async (t) => {
      let answeredCount = 0;
      await fuzz(t, { count: 100, fraction: 0.15 }, async (mutator) => {
        const [method, path, valid = ''] = mutator.pick(REQUESTS);
        const changesBody = valid !== '' && mutator.chance(0.5);
        const body = changesBody ? mutator.bytes(valid) : Buffer.from(valid);
        const headers = `host: ${address}\r\nconnection: close\r\ncontent-length: ${body.length}`;
        const parts = [`${method} `, changesBody ? path : mutator.bytes(path), ` HTTP/1.1\r\n${headers}\r\n\r\n`, body];
        const socket = dial(address);
        socket.write(Buffer.concat(parts.map((part) => Buffer.from(part))));
        // The HTTP parser may wait for the rest of a request line that it cannot read.
        socket.setTimeout(100, () => socket.destroy()).once('data', () => socket.destroy());
        await socket.ended;
        const answer = String(Buffer.concat(socket.received));
        if (answer !== '') {
          answeredCount++;
          assert.ok(STATUSES.includes(Number(answer.split(' ')[1])), answer);
        }
        if (!answer.startsWith('HTTP/1.1 200')) assert.doesNotMatch(answer, RUNTIME_ERROR);
        assert.equal(text(await db.fetch('k')), 'v');
      });
      assert.ok(answeredCount > 0, 'no request was answered');
    });

    for (const each of [held, hold]) await each.storeUnlock('still held');
  });
}
