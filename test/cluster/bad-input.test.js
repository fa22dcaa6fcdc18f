import assert from 'node:assert/strict';
import { connect } from 'node:net';
import { test } from 'node:test';
import { startNode } from '../../dist/index.js';
import { encodePreamble } from '../../dist/net/peers/preamble.js';
import { cluster, freeAddresses, node, settled, text } from '../support/cluster.js';
import { NodeProcess } from '../support/node-process.js';

test('a wrong option or a busy port gives one line that names it', async (t) => {
  const [listen, other] = await freeAddresses(2);
  await node(t, { listen, serve: other });
  for (const [options, message] of [
    [{ shard: 2 }, /no option "shard"/],
    [{ shards: 0 }, /^shards must be a whole number from 1 to 64$/],
    [{ leaseMs: '1s' }, /^leaseMs must be/],
    [{ listen: 'a b' }, /^listen: "a b" is not an address/],
    [{ peers: [listen] }, /^peers needs listen/],
    [{ listen: '127.0.0.1:0', peers: [listen] }, /^peers must include this node's own address/],
    [{ listen: '0.0.0.0:0' }, /beyond loopback, so it needs secret/],
    [{ listen }, new RegExp(`^cannot open the peer port at ${listen}: the port is in use$`)],
    [{ serve: other }, /the port is in use$/],
  ]) {
    await assert.rejects(startNode(options), { name: 'MainzError', message });
  }
});

test('the wait for a majority can be aborted', async () => {
  const peers = await freeAddresses(2);
  await assert.rejects(startNode({ listen: peers[0], peers, signal: AbortSignal.timeout(500) }), {
    name: 'TimeoutError',
  });
});

test('rubbish on the peer port closes that connection only', async (t) => {
  const { nodes, peers, dbs } = await cluster(t, [{}, {}]);
  const { generation } = await settled(nodes);
  const shard = { generation, fromNode: 0, fromShard: 0, toNode: 1, toShard: 0, tag: '00' };
  const send = async (first, afterWelcome) => {
    const socket = connect(...peers[1].split(':').reverse()).on('error', () => {});
    socket.write(first);
    socket.once('data', () => afterWelcome && socket.write(afterWelcome));
    await new Promise((resolve) => socket.once('close', resolve));
  };
  await Promise.all([
    send('GET / HTTP/1.1\r\nHost: localhost\r\n\r\n'),
    send(encodePreamble(false).fill(99, 5, 6)),
    send(encodePreamble(false), '{"name":\n'),
    send(encodePreamble(false), '{"name":7}\n'),
    send(encodePreamble(false), Buffer.alloc(3 * 2 ** 20, 'x')),
    send(encodePreamble(false, shard), Buffer.alloc(64, 255)),
    send(encodePreamble(false, { ...shard, toShard: 999 })),
  ]);
  await dbs[0].store('k', 'v');
  assert.equal(await dbs[1].withLock('k', (record) => text(record.value)), 'v');
  assert.equal((await settled(nodes)).generation, generation);
});

test('a dead shard fails its callers and stops the node', async (t) => {
  const process = new NodeProcess(t, {});
  await process.started;
  const outcome = await process.run(async ({ mainz, node }) => {
    const { ThreadSession } = await import('../../dist/workers/session/thread-session.js');
    const db = await (await mainz.connectThread(node.threadPort())).attach('test');
    const held = await db.fetchLocked('k');
    const waiting = db.fetchLocked('k').catch((error) => error.code);
    // A frame that no session sends trips an assertion in the shard.
    const { writer } = (await ThreadSession.open(node.threadPort())).session.channels[0];
    writer.writeBytes(255, 0, 0, 0);
    writer.flush();
    const failure = await node.closed;
    return [await waiting, held.signal.aborted, failure.message, await db.fetch('k').catch((error) => error.code)];
  });
  assert.deepEqual(outcome, [
    'UNAVAILABLE',
    true,
    'shard 0 failed: broken invariant: a session sends known frames',
    'UNAVAILABLE',
  ]);
});
