import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { decodeRequest, encodeMessages } from '../../dist/net/ocfs2/protocol.js';
import { Host } from '../ocfs2/host.js';
import { node } from '../support/cluster.js';
import { needs } from '../support/environment.js';
import { fuzz, RUNTIME_ERROR } from './fuzz.js';

const [FUZZED, KEPT] = ['A', 'B'].map((digit) => digit.repeat(32));
const SESSION = [
  `MOUNT ocfs2 ${FUZZED} home /dev/null ocfs2`,
  `MRESULT ocfs2 ${FUZZED} 0 ocfs2`,
  'LISTFS ocfs2 home',
  'LISTCLUSTERS',
  `UNMOUNT ocfs2 ${FUZZED} ocfs2`,
];

test("the control daemon's socket", { skip: needs({ programs: ['gcc'] }) }, async (t) => {
  const started = await node(t, { serve: '127.0.0.1:0', shards: 1, leaseMs: 5000 });
  const host = await new Host(started.gatewayAddress).ready();
  await host.mount(KEPT);

  await t.test('answers every request that it can read, and no other', (t) =>
    fuzz(t, { count: 150 }, async (mutator) => {
      const messages = SESSION.map((text) =>
        encodeMessages([mutator.chance(0.4) ? mutator.bytes(text).toString('latin1') : text]),
      );
      messages.push(encodeMessages(['LISTCLUSTERS']));
      const dueCount = messages.filter(decodeRequest).length;
      const { socket } = host.connect();
      let received = '';
      const replies = () => (received.match(/.{256}/gs) ?? []).map((reply) => reply.replace(/\0+$/, ''));
      socket.on('data', (chunk) => {
        received += chunk.toString('latin1');
      });
      socket.write(Buffer.concat(messages));
      while (replies().filter((reply) => reply.startsWith('STATUS')).length < dueCount)
        await once(socket, 'data', { signal: AbortSignal.timeout(30_000) });
      socket.destroy();
      for (const reply of replies()) assert.match(reply, /^(STATUS \d+ |ITEMCOUNT \d+$|ITEM )/);
      assert.doesNotMatch(received, RUNTIME_ERROR);
      assert.deepEqual(replies().slice(-2), ['ITEM home', 'STATUS 0 OK']);
      host.daemon.stderr = host.daemon.stderr.slice(-2000);
    }),
  );

  await t.test('is closed to another user', { skip: needs({ root: true }) }, async () => {
    process.seteuid(65_534);
    let client;
    try {
      client = host.connect();
    } finally {
      process.seteuid(0);
    }
    client.send(`UNMOUNT ocfs2 ${KEPT} ocfs2`);
    const outcome = new Promise((resolve) =>
      client.socket.on('data', () => resolve('answered')).on('close', () => resolve('closed')),
    );
    assert.equal(await outcome, 'closed');
  });

  assert.ok((await host.ask('LISTFS ocfs2 home')).items.includes(KEPT));
});
