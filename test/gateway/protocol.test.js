import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { WebSocket } from 'ws';
import { ERROR_CODES } from '../../dist/api/errors.js';
import { head } from '../../dist/engine/wire/frame.js';
import { Answer, Ask, FRAGMENT_BYTES } from '../../dist/net/protocol/frames.js';
import { waitFor } from '../support/wait.js';
import { bareClient, fetchFrame as fetch, lockFrame as lock, message } from './bare-client.js';
import { client, isBusy, TRANSPORTS } from './support.js';

/** A bare connection that holds the lock on `key`. */
async function holder(t, address, key) {
  const bare = await bareClient(t, address);
  await bare.send(message([lock(1, key)]));
  await waitFor('the grant', () => bare.answers.some(({ type }) => type === Answer.granted));
  return bare;
}

for (const [transport, start] of Object.entries(TRANSPORTS)) {
  test(`bad clients on ${transport}`, async (t) => {
    // A dropped client's locks stay for as long as it may trust this lease.
    const address = await start(t, { leaseMs: 5000 });
    const { db } = await client(t, address);
    const bystander = await db.fetchLocked('bystander');
    const freed = (key) => waitFor('the lock to be freed', async () => !(await isBusy(db, key)));

    await t.test('another version of the protocol is refused', async () => {
      const [error] = await once(new WebSocket(`ws://${address}`, 'mainz.0'), 'error');
      assert.match(error.message, /400/);
    });

    await t.test('a malformed message closes its connection and frees its locks', async () => {
      const malformed = [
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
      ];
      for (const [i, bad] of malformed.entries()) {
        const { socket } = await holder(t, address, `k${i}`);
        socket.send(bad);
        assert.equal((await once(socket, 'close'))[0], 1002);
      }
      for (const i of malformed.keys()) await freed(`k${i}`);
    });

    await t.test('so does a broken WebSocket frame', async () => {
      const { socket } = await holder(t, address, 'k');
      socket._socket.write(Buffer.alloc(16, 0xff));
      await freed('k');
    });

    await t.test('and a message that is too long, whole or in fragments', async () => {
      const whole = await holder(t, address, 'k');
      whole.socket.send(Buffer.alloc(FRAGMENT_BYTES + 1));
      await freed('k');
      const { socket } = await holder(t, address, 'k');
      for (let i = 0; i < 600; i++) socket.send(Buffer.alloc(FRAGMENT_BYTES));
      await freed('k');
    });

    await t.test('values whose message ends around the end of a fragment arrive whole', async () => {
      for (let length = FRAGMENT_BYTES - 64; length <= FRAGMENT_BYTES - 40; length += 4) {
        const value = Buffer.alloc(length, length);
        await db.store('k', value);
        assert.ok(value.equals(await db.fetch('k')));
      }
      await db.delete('k');
    });

    await t.test('a client that never reads is dropped', async () => {
      await db.store('big', Buffer.alloc(1 << 20));
      const { socket, send } = await holder(t, address, 'k');
      socket.pause();
      const flood = message(Array.from({ length: 200_000 }, (_, i) => fetch(i + 2, 'big')));
      for (let sent = 0; sent < 50 && (await isBusy(db, 'k')); sent++) await send(flood);
      // Its own lease is ten minutes, so only being dropped frees the lock.
      await freed('k');
    });

    await t.test('one lock too many is refused', async () => {
      const { socket, send, answers } = await holder(t, address, 'k');
      for (let first = 2; first < 50_002; first += 5000) {
        await send(message(Array.from({ length: 5000 }, (_, i) => lock(first + i, 'k'))));
      }
      const refusal = await waitFor('a refusal', () => answers.find(({ type }) => type === Answer.failed));
      assert.deepEqual([refusal.a, ERROR_CODES[refusal.b]], [50_001, 'FULL']);
      socket.terminate();
      await freed('k');
    });

    await bystander.storeUnlock('still held');
  });
}
