import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { WebSocket } from 'ws';
import { ERROR_CODES } from '../../dist/api/errors.js';
import { Frame, head } from '../../dist/engine/wire/frame.js';
import { readWholeFrames } from '../../dist/engine/wire/frame-reader.js';
import { FrameBuffer } from '../../dist/engine/wire/frame-writer.js';
import { align, Answer, Ask, NO_TIMEOUT, SUBPROTOCOL } from '../../dist/net/gateway/protocol.js';
import { waitFor } from '../support/wait.js';
import { client, isBusy, TRANSPORTS } from './support.js';

const attach = [Ask.attach, 0, 0, 0, Buffer.from('test')];
const lock = (id, key) => [Ask.lock, id, NO_TIMEOUT, 600_000, Buffer.from(key)];
const fetch = (id, key) => [Ask.fetch, id, NO_TIMEOUT, 0, Buffer.from(key)];

function message(frames) {
  const buffer = new FrameBuffer();
  for (const frame of frames) buffer.writeBytes(...frame);
  return buffer.view();
}

/** A bare connection that holds the lock on `key`. */
async function holder(t, address, key) {
  const socket = new WebSocket(`ws://${address}`, SUBPROTOCOL).on('error', () => undefined);
  t.after(() => socket.terminate());
  const answers = [];
  socket.on('message', (bytes) =>
    readWholeFrames(align(bytes), bytes.length, new Frame(), ({ type, a, b }) => answers.push({ type, a, b })),
  );
  await once(socket, 'open');
  socket.send(message([attach, lock(1, key)]));
  await waitFor('the grant', () => answers.some(({ type }) => type === Answer.granted));
  return { socket, answers };
}

for (const [transport, start] of Object.entries(TRANSPORTS)) {
  test(`bad clients on ${transport}`, async (t) => {
    const address = await start(t, { leaseMs: 10_000 });
    const { db } = await client(t, address);
    const bystander = await db.fetchLocked('bystander');
    const freed = (key) => waitFor('the lock to be freed', async () => !(await isBusy(db, key)));

    await t.test('another version of the protocol is refused', async () => {
      const [error] = await once(new WebSocket(`ws://${address}`, 'mainz.0'), 'error');
      assert.match(error.message, /400/);
    });

    await t.test('a malformed message closes its connection and frees its locks', async () => {
      for (const bad of [
        'text',
        Buffer.from('odd'),
        Buffer.alloc(24, 0x7f),
        message([lock(2, 'cut short')]).subarray(0, 28),
        message([[99, 2, 0, 0]]),
        message([lock(1, 'an id in use')]),
        message([lock(2, 'k'.repeat(4097))]),
        message([[Ask.lock, 2, -2, 1000]]),
        message([[Ask.lock, 2, 0, 0]]),
        message([[Ask.write, 2, 1, 0]]),
        message([[head(Ask.fetch, 0, 1), 2, 0, 0]]),
        message([[head(Ask.attach, 0, 4096), 0, 0, 0, Buffer.from('test')]]),
        message([[Ask.attach, 0, 0, 0, Buffer.from('../test')]]),
      ]) {
        const { socket } = await holder(t, address, 'k');
        socket.send(bad);
        assert.equal((await once(socket, 'close'))[0], 1002);
        await freed('k');
      }
    });

    await t.test('so does a broken WebSocket frame', async () => {
      const { socket } = await holder(t, address, 'k');
      socket._socket.write(Buffer.alloc(16, 0xff));
      await freed('k');
    });

    await t.test('a client that never reads is dropped', async () => {
      await db.store('big', Buffer.alloc(1 << 20));
      const { socket } = await holder(t, address, 'k');
      socket.pause();
      const flood = message(Array.from({ length: 200_000 }, (_, i) => fetch(i + 2, 'big')));
      for (let sent = 0; await isBusy(db, 'k'); sent++) {
        assert.ok(sent < 50, 'the gateway still queues answers');
        await new Promise((resolve) => socket.send(flood, resolve));
      }
    });

    await t.test('one lock too many is refused', async () => {
      const { socket, answers } = await holder(t, address, 'k');
      for (let first = 2; first < 50_002; first += 5000) {
        socket.send(message(Array.from({ length: 5000 }, (_, i) => lock(first + i, 'k'))));
      }
      const refusal = await waitFor('a refusal', () => answers.find(({ type }) => type === Answer.failed));
      assert.deepEqual([refusal.a, ERROR_CODES[refusal.b]], [50_001, 'FULL']);
      socket.terminate();
      await freed('k');
    });

    await bystander.storeUnlock('still held');
  });
}
