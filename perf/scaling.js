import { availableParallelism } from 'node:os';
import { withScope } from '../dist/bench/scope.js';
import { checkCount } from '../dist/bench/workloads/workload.js';
import { callEach } from './child.js';
import { simulateMessages } from './simulated.js';
import { figure } from './tally.js';
import { startCluster, total } from './workloads.js';

const LOCALITIES = [0, 0.5, 0.9, 1];
// prettier-ignore
const FULL = { clusters: [[1, 1], [1, 2], [3, 1], [3, 2], [5, 1]], warmUpMsPerNode: 800, durationMs: 1000, simulated: [3, 64], simulatedOperations: 2000 };
// prettier-ignore
const QUICK = { clusters: [[1, 1], [3, 2]], warmUpMsPerNode: 20, durationMs: 50, simulated: [3, 8], simulatedOperations: 400 };

const line = (cells) => `| ${cells.join(' | ')} |\n`;
const percent = (share) => `${share * 100}%`;

async function measureCluster(scope, nodeCount, shards, { warmUpMsPerNode, durationMs }) {
  const nodes = await startCluster(scope, nodeCount, { shards });
  let cycles = 0;
  async function mix(locality, durationMs) {
    const jobs = nodes.map((node, index) => node.call('mix', { index, nodeCount, locality, durationMs }));
    const operations = total(await Promise.all(jobs));
    cycles += operations;
    return operations;
  }

  await Promise.all(nodes.map((node, index) => node.call('create', { index, nodeCount })));
  await mix(0.5, warmUpMsPerNode * nodeCount);
  // A lone node owns every key, whatever the locality.
  const localities = nodeCount === 1 ? [1] : LOCALITIES;
  let lines = '';
  for (const locality of localities) {
    await mix(locality, durationMs / 4);
    const before = await callEach(nodes, 'figures');
    const startedAtMs = performance.now();
    const operations = await mix(locality, durationMs);
    const perSecond = (operations * 1000) / (performance.now() - startedAtMs);
    const after = await callEach(nodes, 'figures');
    const each = (name) => total(after.map((figures, i) => figures[name] - before[i][name])) / operations;
    const costs = ['cpuUs', 'migrationsIn', 'framesSent'].map((name) => each(name).toFixed(2));
    lines += line([nodeCount, shards, percent(locality), `${figure(perSecond / 1000)} k/s`, ...costs]);
  }
  checkCount('the sum of the counters', await nodes[0].call('sum', nodeCount), cycles);
  return lines;
}

/** Yields Markdown as it measures. */
export async function* scaling(quick) {
  const effort = quick ? QUICK : FULL;
  yield `Measured on ${availableParallelism()} cores, which all nodes share. Costs are for each cycle, over all nodes.\n\n`;
  const titles = ['Nodes', 'Shards', 'Locality', 'Cycles', 'CPU µs', 'Migrations', 'Messages'];
  yield line(titles) + line(titles.map(() => '---'));
  for (const [nodeCount, shards] of effort.clusters) {
    yield await withScope((scope) => measureCluster(scope, nodeCount, shards, effort));
  }
  yield '\nSimulated: messages for each cycle, by locality.\n\n';
  const columns = ['Nodes', ...LOCALITIES.map(percent)];
  yield line(columns) + line(columns.map(() => '---'));
  for (const nodeCount of effort.simulated) {
    const messages = await simulateMessages(nodeCount, LOCALITIES, effort.simulatedOperations);
    yield line([`${nodeCount}, simulated`, ...messages.map((count) => count.toFixed(2))]);
  }
}
