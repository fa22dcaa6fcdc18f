import assert from 'node:assert/strict';
import { test } from 'node:test';
import { testSeed } from '../support/environment.js';
import { planterFor } from './planting.js';
import { PLANTED_BUGS } from './replicated/planted-bugs.js';
import { runReplicatedSeed } from './replicated/random-run.js';

const SEEDS_BY_NODES = { 3: 200, 5: 100 };
const SEEDS_TO_CATCH_A_BUG = 1000;

for (const [nodes, count] of Object.entries(SEEDS_BY_NODES)) {
  test(`${count} seeds on ${nodes} nodes keep the invariants of replicated databases, and heal`, async (t) => {
    const first = testSeed(t, 0);
    for (let seed = first; seed < first + count; seed++) {
      await runReplicatedSeed(seed, { nodeCount: Number(nodes) }).catch((cause) => {
        throw new Error(`npm run simulate -- --replicated ${nodes} --replay ${seed}`, { cause });
      });
      await new Promise(setImmediate);
    }
  });
}

for (const [bug, { plant, shows, mix }] of Object.entries(PLANTED_BUGS)) {
  if (mix === undefined) continue;
  test(`random runs catch it when ${bug}`, async (t) => {
    plant(planterFor(t));
    for (let seed = 0; seed < SEEDS_TO_CATCH_A_BUG; seed++) {
      const error = await runReplicatedSeed(seed, mix).catch((failure) => failure);
      if (shows.test(error.message)) return t.diagnostic(`seed ${seed}: ${error.message.split('\n')[0].slice(0, 100)}`);
    }
    assert.fail('no seed showed the bug');
  });
}
