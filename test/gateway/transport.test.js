import assert from 'node:assert/strict';
import { on, once } from 'node:events';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { test } from 'node:test';
import { Worker } from 'node:worker_threads';
import { WebSocket } from 'ws';
import { parseAddress } from '../../dist/net/address.js';
import { dial } from '../../dist/net/client/dial.js';
import { readCertificate } from '../../dist/net/gateway/certificate.js';
import { createPlacementMemory } from '../../dist/net/gateway/placement.js';
import { FRAGMENT_BYTES, SUBPROTOCOL } from '../../dist/net/protocol/frames.js';
import { acceptanceOf } from '../../dist/net/protocol/websocket-handshake.js';
import { writeCertificate } from '../bad-days/transports.js';
import { freeAddresses } from '../support/cluster.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

const SHARD_COUNT = 3;
const NEVER = new AbortController().signal;

async function startShards(t, usesTls) {
  const [cert, key] = ['cert', 'key'].map((name) => join(temporaryDirectory(), name));
  if (usesTls) writeCertificate(cert, key, 90);
  const certificate = usesTls ? readCertificate(cert, key) : undefined;
  const [hostAndPort] = await freeAddresses(1);
  const shared = {
    address: parseAddress(hostAndPort, 0, 'test'),
    certificate,
    memory: createPlacementMemory(SHARD_COUNT),
  };
  const entry = new URL('./transport-shard.js', import.meta.url);
  const workers = Array.from(
    { length: SHARD_COUNT },
    (_, shard) => new Worker(entry, { workerData: { ...shared, shard }, trackUnmanagedFds: false }),
  );
  t.after(() => Promise.all(workers.map((worker) => worker.terminate())));
  await Promise.all(workers.map((worker) => once(worker, 'message')));
  const url = `${usesTls ? 'wss' : 'ws'}://${hostAndPort}`;

  async function open(t, wishes) {
    const socket = await dial(url, { ca: certificate?.cert }, NEVER, wishes);
    t.after(() => socket.close());
    const [messages, reasons] = [[], []];
    socket.listen({ receive: (bytes) => messages.push(Buffer.from(bytes)), closed: (reason) => reasons.push(reason) });
    await waitFor('the shard to name itself', () => messages.length > 0);
    return { socket, messages, reasons, shard: messages.shift()[0] };
  }

  /** Resolves with a function that lets the shard go on. */
  async function hang(shard) {
    const gate = new Int32Array(new SharedArrayBuffer(4));
    workers[shard].postMessage(gate);
    await once(workers[shard], 'message');
    return () => {
      Atomics.store(gate, 0, 1);
      Atomics.notify(gate, 0);
    };
  }
  return { url, ca: certificate?.cert, open, hang };
}

for (const usesTls of [false, true]) {
  const skip = usesTls && needs({ programs: ['openssl'] });
  test(`the built-in transport ${usesTls ? 'with' : 'without'} TLS`, { skip }, async (t) => {
    const { url, ca, open, hang } = await startShards(t, usesTls);

    await t.test('spreads connections over the shards', async (t) => {
      const counts = Array(SHARD_COUNT).fill(0);
      for (let i = 0; i < 4 * SHARD_COUNT; i++) counts[(await open(t)).shard]++;
      // A shard that the machine holds up for a while is passed over.
      assert.ok(Math.min(...counts) >= 2, String(counts));
    });

    await t.test('gives a client the shard that it names', async (t) => {
      const wishes = [2, 2, 2, 2, 0, 0, 1, 1, 1, 1, 7, 7, 300, 300];
      const shards = [];
      for (const shard of wishes) shards.push((await open(t, { shard })).shard);
      assert.ok(shards.filter((shard, i) => shard !== wishes[i] % SHARD_COUNT).length <= 2, String(shards));
    });

    await t.test('serves around a stuck shard, and uses it again afterwards', async (t) => {
      const release = await hang(0);
      t.after(release);
      for (const shard of [0, 0, undefined, undefined]) assert.notEqual((await open(t, { shard })).shard, 0);
      release();
      await waitFor('the shard to take connections', async () => (await open(t, { shard: 0 })).shard === 0);
    });

    await t.test('keeps bytes in order when both sockets are full', async (t) => {
      const { socket, messages, shard } = await open(t);
      const sent = Array.from({ length: 1200 }, (_, i) =>
        Buffer.alloc([0, 125, 126, FRAGMENT_BYTES, FRAGMENT_BYTES - i][i % 5], `${i} `),
      );
      const release = await hang(shard);
      for (const message of [Buffer.from('long'), ...sent]) socket.send(message);
      release();
      await waitFor('the echoes', () => messages.length > sent.length);
      assert.ok(messages.shift().equals(Buffer.alloc(16 << 20, 'abcdefg')));
      assert.equal(
        sent.findIndex((message, i) => !message.equals(messages[i])),
        -1,
      );
    });

    await t.test('tells the client why it closes', async (t) => {
      const { socket, reasons } = await open(t);
      socket.send(Buffer.from('goodbye'));
      await waitFor('the end', () => reasons.length > 0);
      await socket.close();
      assert.deepEqual(reasons, ['as you wish']);
    });

    await t.test('speaks with ws: masks, fragments, pings and the closing handshake', async () => {
      const socket = new WebSocket(url, SUBPROTOCOL, { ca });
      const messages = on(socket, 'message');
      await messages.next();
      socket.send(Buffer.from('one '), { fin: false });
      socket.ping('between');
      socket.send(Buffer.from('message'));
      assert.equal(String(await once(socket, 'pong')), 'between');
      assert.equal(String((await messages.next()).value[0]), 'one message');
      socket.close(4000, 'done');
      assert.deepEqual((await once(socket, 'close')).map(String), ['4000', 'done']);
    });

    await t.test('drops a message that is too long, or in too many frames', async () => {
      for (const [frameBytes, frameCount, code] of [
        [FRAGMENT_BYTES + 1, 1, 1009],
        [1, 257, 1008],
      ]) {
        const socket = new WebSocket(url, SUBPROTOCOL, { ca });
        await once(socket, 'open');
        for (let i = 0; i < frameCount; i++) socket.send(Buffer.alloc(frameBytes), { fin: false });
        assert.equal((await once(socket, 'close'))[0], code);
      }
    });

    if (usesTls) return;
    await t.test('refuses a wrong handshake', async () => {
      const valid = { connection: 'upgrade', upgrade: 'websocket', 'sec-websocket-version': '13' };
      valid['sec-websocket-key'] = Buffer.alloc(16).toString('base64');
      for (const [method, change, status] of [
        ['DELETE', {}, 405],
        ['GET', { upgrade: 'h2c' }, 400],
        ['GET', { 'sec-websocket-key': 'short' }, 400],
        ['GET', { 'sec-websocket-version': '12' }, 400],
        ['GET', { 'content-length': '5' }, 400],
      ]) {
        const sent = request(url.replace('ws', 'http'), { method, headers: { ...valid, ...change }, agent: false });
        const [response] = await once(sent.end(), 'response');
        assert.equal(response.resume().statusCode, status);
      }
    });
  });
}

test('the client checks the handshake, and reads what comes with it', async (t) => {
  let answer;
  const server = createServer().on('upgrade', ({ headers }, socket) => {
    const lines = answer(`sec-websocket-accept: ${acceptanceOf(headers['sec-websocket-key'])}`);
    const head = ['HTTP/1.1 101 OK', 'connection: upgrade', 'upgrade: websocket', ...lines].join('\r\n');
    socket.on('error', () => {}).resume();
    socket.end(`${head}\r\n\r\n\x82\x02hi\x88\x05\x03\xe8bye`, 'latin1');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  const open = () => dial(`ws://127.0.0.1:${server.address().port}`, {}, NEVER);
  const protocol = `sec-websocket-protocol: ${SUBPROTOCOL}`;

  for (answer of [
    () => ['sec-websocket-accept: wrong', protocol],
    (accept) => [accept],
    (accept) => [accept, protocol, 'sec-websocket-extensions: permessage-deflate'],
  ])
    await assert.rejects(open(), { code: 'UNAVAILABLE', message: /not a mainz gateway/ });

  answer = (accept) => [accept, protocol];
  const socket = await open();
  const heard = [];
  await new Promise((resolve) => {
    socket.listen({ receive: (bytes) => heard.push(String(Buffer.from(bytes))), closed: resolve });
  }).then((reason) => heard.push(reason));
  assert.deepEqual(heard, ['hi', 'bye']);
});
