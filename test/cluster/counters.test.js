import assert from 'node:assert/strict';
import { test } from 'node:test';
import { processCluster } from '../support/node-process.js';

const [TASKS, ROUNDS, KEYS] = [64, 30, 10];

/** Returns [key, the count that it saw, its fence] for each increment. */
async function count({ node, mainz, text }, { name, gateway, TASKS, ROUNDS, KEYS }) {
  const connection = gateway === undefined ? node : await mainz.connect(gateway);
  const db = await connection.attach(name);
  const seen = [];
  const task = async (_, number) => {
    for (let round = 0; round < ROUNDS; round++) {
      const key = (number + round * 7) % KEYS;
      const record = await db.fetchLocked(`counter ${key}`);
      const before = Number(text(record.value) ?? 0);
      await new Promise(setImmediate);
      await record.storeUnlock(String(before + 1));
      seen.push([key, before, record.fence]);
    }
  };
  await Promise.all(Array.from({ length: TASKS }, task));
  if (gateway !== undefined) await connection.close();
  return seen;
}

test('three processes with 1, 2 and 4 shards count exactly, with rising fences', async (t) => {
  const nodes = await processCluster(
    t,
    [1, 2, 4].map((shards) => ({ shards, serve: '127.0.0.1:0' })),
  );
  const gateways = await Promise.all(nodes.map(({ started }) => started));
  for (const name of ['embedded', 'through gateways']) {
    await t.test(name, async () => {
      const gatewayOf = (i) => (name === 'embedded' ? undefined : gateways[(i + 1) % 3]);
      const seen = (
        await Promise.all(nodes.map((each, i) => each.run(count, { name, gateway: gatewayOf(i), TASKS, ROUNDS, KEYS })))
      ).flat();
      let total = 0;
      for (let key = 0; key < KEYS; key++) {
        const byFence = seen.filter(([other]) => other === key).sort((a, b) => (a[2] < b[2] ? -1 : 1));
        assert.deepEqual(
          byFence.map(([, before]) => before),
          [...byFence.keys()],
        );
        assert.equal(new Set(byFence.map(([, , fence]) => fence)).size, byFence.length);
        total += Number(
          await nodes[key % 3].run(
            async ({ node, text }, [db, k]) => text(await (await node.attach(db)).fetch(k)),
            [name, `counter ${key}`],
          ),
        );
      }
      assert.equal(total, 3 * TASKS * ROUNDS);
    });
  }
});
