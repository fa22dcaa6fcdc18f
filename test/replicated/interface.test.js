import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { Worker } from 'node:worker_threads';
import { client } from '../gateway/support.js';
import { cluster, code, text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { STATUS_PAUSE_MS, waitFor } from '../support/wait.js';
import { FUNCTIONS } from '../support/ways.js';
import { check, CHECK_NAMES, REPLICATED } from './calls.js';

test('a replicated database', async (t) => {
  const options = { serve: '127.0.0.1:0', functions: FUNCTIONS, memoryLimitBytes: 256 << 20, leaseMs: 2000 };
  const { nodes } = await cluster(
    t,
    [1, 2, 1].map((shards) => ({ ...options, shards, dataDir: temporaryDirectory() })),
  );
  const clientsOf = (t, options) =>
    Promise.all(nodes.map(async (node) => (await client(t, node.gatewayAddress, options)).connection));

  // First, while the tables are empty.
  await t.test('keeps a backup of each record, and purges it with the record', async (t) => {
    const usedBytes = async (node) => (await node.status()).local.memoryUsedBytes;
    const [connection] = await clientsOf(t);
    const databases = await Promise.all([nodes[0], connection].map((each) => each.attach('purged', REPLICATED)));
    const keys = Array.from({ length: 200 }, (_, i) => `key ${i}`);
    await Promise.all(keys.map((key, i) => databases[i % 2].store(key, Buffer.alloc(10_000))));
    const backupBytes = (await usedBytes(nodes[1])) + (await usedBytes(nodes[2]));
    assert.ok(backupBytes > 2_000_000 && backupBytes < 3_000_000, `one backup of each, in ${backupBytes} bytes`);
    await Promise.all(keys.map((key, i) => databases[(i >> 1) % 2].delete(key)));
    for (const node of nodes) {
      await waitFor('an empty table', async () => (await node.status()).local.entries === 0, 30_000, STATUS_PAUSE_MS);
      assert.ok((await usedBytes(node)) < 4096);
    }
  });

  await t.test('is apart from the volatile and the persistent one of its name', async (t) => {
    const [connection] = await clientsOf(t);
    const kinds = [{}, REPLICATED, { persistent: true }];
    for (const [i, kind] of kinds.entries()) await (await nodes[1].attach('same', kind)).store('key', `kind ${i}`);
    const databases = await Promise.all(kinds.map((kind) => connection.attach('same', kind)));
    for (const [i, db] of databases.entries()) {
      const entries = [];
      for await (const entry of db.traverse()) entries.push(entry.map(text));
      assert.deepEqual([db.name, entries], ['same', [['key', `kind ${i}`]]]);
    }
    await databases[0].withLock('key', () => databases[1].withLock('key', () => {}, { timeoutMs: 0 }));
  });

  await t.test('refuses a long name and wrong options, and has no cursor', async (t) => {
    for (const connection of [nodes[0], (await clientsOf(t))[0]]) {
      const db = await connection.attach('n'.repeat(238), REPLICATED);
      await db.store('key', 'value');
      assert.deepEqual([db.cursor, db.supplyOnRecovery], [undefined, undefined]);
      await assert.rejects(connection.attach('n'.repeat(239), REPLICATED), { ...code('INVALID'), message: /238/ });
      await assert.rejects(connection.attach('name', { replicated: true, persistent: true }), code('INVALID'));
      await assert.rejects(connection.attach('name', { replicated: 'yes' }), code('INVALID'));
      await assert.rejects(connection.attach('mainz:replicated:name'), code('INVALID'));
    }
  });

  const ways = {
    'embedded nodes': () => nodes,
    clients: (t) => clientsOf(t),
    'routed clients': (t) => clientsOf(t, { route: true }),
    'a node, a client and a routed client': async (t) => [
      nodes[0],
      (await clientsOf(t))[1],
      (await clientsOf(t, { route: true }))[2],
    ],
  };
  for (const [way, connectionsOf] of Object.entries(ways)) {
    await t.test(`serves ${way}`, async (t) => {
      const connections = await connectionsOf(t);
      for (const name of CHECK_NAMES) await t.test(name, () => check(name, way, connections));
    });
  }

  await t.test('serves a worker thread', async (t) => {
    const ports = nodes.map((node) => node.threadPort());
    const worker = new Worker(new URL('thread-host.js', import.meta.url), { workerData: ports, transferList: ports });
    t.after(() => worker.terminate());
    for (const name of CHECK_NAMES) {
      await t.test(name, async () => {
        worker.postMessage(name);
        assert.deepEqual(await once(worker, 'message'), [null]);
      });
    }
  });
});
