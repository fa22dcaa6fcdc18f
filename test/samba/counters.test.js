import assert from 'node:assert/strict';
import { it } from 'node:test';
import { CtdbLoad } from '../../dist/bench/peers/ctdb-load.js';
import { needs } from '../support/environment.js';
import { MAINZ, SambaCluster } from '../support/samba.js';
import { waitFor } from '../support/wait.js';

const skip = needs({ programs: ['ctdb', 'cc'], root: true });
const RECORDS = { database: 'counters', keys: 50 };
const ROUNDS_PER_JOB = 20;
const RECOVERIES = 6;

it('counts exactly on three nodes at once, through forced recoveries', { skip }, async (t) => {
  const cluster = new SambaCluster();
  t.after(() => cluster.close());
  const { nodes } = cluster;
  const load = await CtdbLoad.compile(cluster.scope).catch((error) => {
    if (!error.needs || process.env.CI) throw error;
    t.skip(error.message);
  });
  if (!load) return;
  await cluster.start(MAINZ);

  const run = async (node, job) => (await load.prepare(node.socketPath, { ...RECORDS, ...job }))();
  const generation = async (node) => /Generation:(\d+)/.exec(await node.ctdb('status'))[1];
  const jobsDone = nodes.map(() => 0);
  let adding = true;

  async function add(node, index) {
    while (adding) {
      await run(node, { mode: 'add', rounds: ROUNDS_PER_JOB });
      jobsDone[index]++;
    }
  }

  async function recover() {
    for (let count = 0; count < RECOVERIES; count++) {
      const node = nodes[count % nodes.length];
      const before = await generation(node);
      await node.ctdb('recover');
      await cluster.healthy();
      assert.notEqual(await generation(node), before);
      const earlier = [...jobsDone];
      await waitFor('every node to go on adding', () => jobsDone.every((jobs, index) => jobs > earlier[index]), 60_000);
    }
  }

  await Promise.all(
    [...nodes.map(add), recover()].map((task) =>
      task.finally(() => {
        adding = false;
      }),
    ),
  );

  const expected = jobsDone.reduce((sum, jobs) => sum + jobs) * ROUNDS_PER_JOB * RECORDS.keys;
  t.diagnostic(`${expected} additions`);
  for (const node of nodes) assert.equal((await run(node, { mode: 'sum' })).sum, expected);
});
