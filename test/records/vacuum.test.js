// VACUUM_KEYS=10000000 node test/records/vacuum.test.js runs it at full size.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { processCluster } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';

const KEYS = Number(process.env.VACUUM_KEYS ?? 60_000);
const ROUNDS = 10;

async function churn({ db }, { prefix, count }) {
  let next = 0;
  const lane = async () => {
    while (next < count) {
      const key = `${prefix} ${next++}`;
      await db.store(key, key);
      await db.delete(key);
    }
  };
  await Promise.all(Array.from({ length: 256 }, lane));
  return process.memoryUsage.rss();
}

test('creating and deleting distinct keys leaves nothing on any node', async (t) => {
  const nodes = await processCluster(t);
  for (let round = 0; round < ROUNDS; round++) {
    const sizes = await Promise.all(
      nodes.map((each, i) => each.run(churn, { prefix: `${round} ${i}`, count: KEYS / ROUNDS / 3 })),
    );
    const entries = await Promise.all(nodes.map(async (each) => (await each.status()).local.entries));
    t.diagnostic(
      `round ${round}: resident ${sizes.map((bytes) => bytes >> 20).join(', ')} MiB; entries ${entries.join(', ')}`,
    );
  }
  for (const each of nodes) {
    const { local } = await waitFor('an empty table', async () =>
      ((status) => status.local.entries === 0 && status)(await each.status()),
    );
    assert.ok(local.memoryUsedBytes < 4096);
  }
});
