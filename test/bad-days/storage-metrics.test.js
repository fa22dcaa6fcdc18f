import assert from 'node:assert/strict';
import { test } from 'node:test';
import { daemon, untilOrLogs } from '../support/daemons.js';

test('the metrics show readiness, the free room and the size of each database, whatever its name', async (t) => {
  const node = await daemon(t, { listen: undefined });
  await node.start().untilReady();
  const db = await node.attach('a"} 1 #', { persistent: true });
  await db.transaction(async (tx) => tx.store('k', new Uint8Array(1_000_000)));
  const metrics = await untilOrLogs([node], "the database's size", async () => {
    const text = await (await node.http('/metrics')).text();
    return Number(/^mainz_database_size_bytes\{database="a\\"\} 1 #"\} (\d+)$/m.exec(text)?.[1]) > 1_000_000 && text;
  });
  assert.match(metrics, /^mainz_ready 1$/m);
  assert.match(metrics, /^mainz_disk_free_bytes [1-9]\d+$/m);
  assert.doesNotMatch(metrics, /certificate/);
});
