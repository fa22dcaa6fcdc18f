// LOAD_SECONDS=300 node test/faults/load.test.js runs it for five minutes.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { settled } from '../support/cluster.js';
import { processCluster } from '../support/node-process.js';

const DURATION_MS = Number(process.env.LOAD_SECONDS ?? 5) * 1000;

async function load({ db }, durationMs) {
  const endsAtMs = performance.now() + durationMs;
  let cycles = 0;
  const task = async (_, number) => {
    for (let round = 0; performance.now() < endsAtMs; round++) {
      await db.withLock(`key ${(number * 131 + round * 7919) % 20_000}`, (record) => record.store(new Uint8Array(64)));
      cycles++;
    }
  };
  await Promise.all(Array.from({ length: 256 }, task));
  return cycles;
}

test('full load on every core excludes nobody', async (t) => {
  const nodes = await processCluster(t);
  const { generation } = await settled(nodes);
  const cycles = await Promise.all(nodes.map((each) => each.run(load, DURATION_MS)));
  t.diagnostic(`cycles on each node: ${cycles.join(', ')}`);
  assert.equal((await settled(nodes)).generation, generation);
});
