import assert from 'node:assert/strict';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { WebSocket } from 'ws';
import { ERROR_CODES } from '../../dist/api/errors.js';
import { Operation } from '../../dist/api/operations.js';
import { head } from '../../dist/engine/wire/frame.js';
import { connect } from '../../dist/index.js';
import { Answer, Ask, AskFlag, OPERATION_SHIFT, FRAGMENT_BYTES, SUBPROTOCOL } from '../../dist/net/protocol/frames.js';
import { code, text } from '../support/cluster.js';
import { testSeed } from '../support/environment.js';
import { waitFor } from '../support/wait.js';
import { bareClient, fetchFrame, lockFrame, message } from './bare-client.js';
import { child, client, gateway, HAS_UWS, SERVE, TRANSPORTS } from './support.js';

const MIB = 1 << 20;
/** Each kind of flood below asks the node to hold more than this. */
const RESIDENT_BYTES_MAX = 1024 * MIB;
const FLOODERS = 72;
const LARGE_BYTES = 16 * MIB;
const NODE_HOST = new URL('./node-host.js', import.meta.url);

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const peakBytes = (pid) => 1024 * Number(/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]);

async function tcp(t, address, bytes) {
  const [host, port] = address.split(':');
  const socket = createConnection({ host, port }).on('error', () => undefined);
  t.after(() => socket.destroy());
  await once(socket, 'connect');
  if (bytes !== undefined) await write(socket, bytes);
  return socket;
}

const write = (socket, bytes) => new Promise((resolve) => socket.write(bytes, resolve));

/** Clients that must be sent away in time, though they cost little. */
async function dawdlers(t, address) {
  const silent = new WebSocket(`ws://${address}`, SUBPROTOCOL).on('error', () => undefined);
  await once(silent, 'open');
  const idle = await tcp(t, address);
  const inHead = await tcp(t, address, 'GET / HTTP/1.1\r\nHost: localhost\r\nSlow: ');
  const inBody = await tcp(
    t,
    address,
    'PUT /v1/db/test/slow HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9999\r\n\r\n',
  );
  const dripper = setInterval(() => [inHead, inBody].forEach((socket) => socket.writable && socket.write('a')), 100);
  t.after(() => clearInterval(dripper));
  let refusal = '';
  inBody.on('data', (bytes) => {
    refusal += bytes;
  });
  [idle, inHead].forEach((socket) => socket.resume());
  return () =>
    silent.readyState === WebSocket.CLOSED &&
    idle.closed &&
    inHead.closed &&
    (inBody.closed || refusal.includes(' 408 '));
}

/** Each resolves with the sockets that it leaves open. */
const FLOODS = {
  async 'garbage and huge announcements'(t, address) {
    const garbage = fc.sample(fc.uint8Array({ minLength: 1, maxLength: 2000 }), { seed: testSeed(t), numRuns: 40 });
    const hugeFrame = Buffer.from([0x82, 0xff, 0, 0, 0, 0x10, 0, 0, 0, 0, 0, 0, 0, 0, 1, 2, 3]);
    const hugeBody = 'PUT /v1/db/test/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: 999999999\r\n\r\nabc';
    const sockets = [await tcp(t, address, hugeBody)];
    for (const bytes of garbage) {
      const [inside, outside] = [await bareClient(t, address), await bareClient(t, address)];
      await inside.send(bytes);
      await write(outside.socket._socket, sockets.length % 2 === 0 ? bytes : hugeFrame);
      sockets.push(await tcp(t, address, bytes));
    }
    return sockets;
  },

  async 'messages and bodies that never end'(t, address) {
    const [fragment, body] = [Buffer.alloc(FRAGMENT_BYTES), Buffer.alloc(LARGE_BYTES - 1)];
    const put = `PUT /v1/db/test/k HTTP/1.1\r\nHost: localhost\r\nContent-Length: ${LARGE_BYTES}\r\n\r\n`;
    const sockets = [];
    for (let i = 0; i < FLOODERS; i++) {
      if (i % 8 === 0) {
        sockets.push(await tcp(t, address, put));
        await write(sockets.at(-1), body);
        continue;
      }
      const { socket } = await bareClient(t, address);
      await Promise.all(times(LARGE_BYTES / FRAGMENT_BYTES, () => new Promise((sent) => socket.send(fragment, sent))));
      sockets.push(socket._socket);
    }
    return sockets;
  },

  async 'WebSocket clients that never read'(t, address) {
    const peek = (id) => [head(Ask.perform, Operation.peek << OPERATION_SHIFT), id, -1, 0, Buffer.from('large')];
    const sockets = [];
    for (let i = 0; i < FLOODERS + 24; i++) {
      const { socket, send } = await bareClient(t, address);
      socket.pause();
      await send(message(times(100, (id) => (i % 2 === 0 ? peek(id + 1) : fetchFrame(id + 1, 'large')))));
      sockets.push(socket._socket);
    }
    return sockets;
  },

  async 'HTTP clients that never read'(t, address) {
    const get = 'GET /v1/db/test/large HTTP/1.1\r\nHost: localhost\r\n\r\n';
    const sockets = [await tcp(t, address, get.repeat(200))];
    for (let i = 0; i < FLOODERS; i++) {
      sockets.push(await tcp(t, address, get));
      await once(sockets.at(-1), 'readable');
    }
    return sockets;
  },
};

describe('under a cap on memory', { concurrency: true, skip: process.platform !== 'linux' && 'needs /proc' }, () => {
  for (const transport of Object.keys(TRANSPORTS)) {
    const inWorker = HAS_UWS && transport !== 'uWebSockets.js';
    test(`a good client is served among bad ones on ${transport}`, async (t) => {
      const options = { ...SERVE, leaseMs: 30_000, inWorker };
      const { process: node, message: address } = await child(t, NODE_HOST, options);
      const cap = setInterval(() => peakBytes(node.pid) > RESIDENT_BYTES_MAX && node.kill('SIGKILL'), 50);
      node.on('exit', () => clearInterval(cap));
      const startedAtMs = performance.now();
      const { db } = await client(t, address);
      await db.store('large', Buffer.alloc(LARGE_BYTES));
      const held = await db.fetchLocked('held', { leaseMs: 60_000 });
      const dawdlersAreGone = await dawdlers(t, address);

      let count = 0;
      let isOver = false;
      const increment = (record) => record.store(String(Number(text(record.value) ?? 0) + 1));
      const working = (async () => {
        for (; !isOver; await sleep(5)) await db.withLock('count', increment).then(() => count++);
      })();
      working.catch(() => undefined);
      t.after(() => {
        isOver = true;
      });

      for (const [name, flood] of Object.entries(FLOODS)) {
        const sockets = await flood(t, address);
        const before = count;
        await Promise.race([working, waitFor(`service after ${name}`, () => count > before + 1)]);
        const value = Buffer.alloc(4 * MIB, name);
        await db.store('value', value);
        assert.ok(value.equals(await db.fetch('value')), name);
        assert.equal((await fetch(`http://${address}/v1/db/test/value`, { method: 'PUT', body: value })).status, 204);
        t.diagnostic(
          `${name}: peak ${Math.round(peakBytes(node.pid) / MIB)} MiB after ${Math.round(performance.now() - startedAtMs)} ms`,
        );
        assert.ok(peakBytes(node.pid) <= RESIDENT_BYTES_MAX, name);
        for (const socket of sockets) socket.destroy();
      }
      await waitFor('idle and dripping clients to be sent away', dawdlersAreGone);
      isOver = true;
      await working;
      assert.equal(text(await db.fetch('count')), String(count));
      await held.storeUnlock('held throughout');
    });
  }
});

test('clientsMax counts the clients of all shards', async (t) => {
  const address = await gateway(t, { shards: 2, clientsMax: 6, leaseMs: 10_000 });
  const clients = [];
  for (let i = 0; i < 6; i++) clients.push(await client(t, address));
  for (let i = 0; i < 6; i++) await assert.rejects(connect(address), code('FULL'));
  assert.equal((await fetch(`http://${address}/v1/status`)).status, 200);
  await clients[0].connection.close();
  await waitFor('room for a client', () => client(t, address));
});

test("greedy clients together reach the shard's limit, and a modest one is still served", async (t) => {
  const address = await gateway(t, { leaseMs: 30_000 });
  const { db } = await client(t, address);
  const held = await db.fetchLocked('held', { leaseMs: 60_000 });
  const ask = async (frames) => {
    const bare = await bareClient(t, address);
    await bare.send(message([...frames, [Ask.heartbeat, 7, 0, 0]]));
    await waitFor('the answers', () => bare.answers.some(({ type, a }) => type === Answer.alive && a === 7));
    return { ...bare, refusal: ERROR_CODES[bare.answers.find(({ type }) => type === Answer.failed)?.b] };
  };
  const databases = [[head(Ask.attach, 0, 4095), 0, 0, 0, Buffer.from('other')]];
  const waiters = (count) => times(count, (i) => lockFrame(i + 1, 'held').with(0, head(Ask.lock, AskFlag.cancellable)));
  const greedy = [];
  for (let i = 0; i < 35; i++) greedy.push(await ask(databases));
  greedy.push(await ask(waiters(6000)), await ask(waiters(1000)));
  assert.deepEqual(
    greedy.slice(-2).map(({ refusal }) => refusal),
    [undefined, 'FULL'],
  );
  await (await client(t, address)).db.withLocks(['a', 'b', 'c'], ([record]) => record.store('served'));
  await held.unlock();
  for (const { socket } of greedy) socket.terminate();
  // All of it comes back: 36 connections have 147,456 databases, which leaves room for 2,500 more claims.
  await db.withLock('held', () => undefined);
  const later = [];
  for (let i = 0; i < 36; i++) later.push(await ask(databases));
  later.push(await ask(waiters(2500)));
  // A node that closes would wait a lease for them.
  for (const { socket } of later) socket.terminate();
  assert.equal(later.at(-1).refusal, undefined);
});

test('a long run of replies without a body loses none', async (t) => {
  const address = await gateway(t, { leaseMs: 10_000 });
  for (let i = 0; i < 3000; i += 10) {
    const responses = await Promise.all(
      times(10, (k) => fetch(`http://${address}/v1/db/test/${k}`, { method: 'PUT', body: 'v' })),
    );
    for (const { status } of responses) assert.equal(status, 204);
  }
});
