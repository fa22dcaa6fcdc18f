// Measures throughput and its costs by the number of nodes and shards, and by how often a record is already local.
import { availableParallelism } from 'node:os';
import { formatFigure, markdownHead, markdownRow } from '../report.js';
import { type Scope, withScope } from '../scope.js';
import { total } from '../statistics.js';
import { checkCount } from '../workloads/workload.js';
import { cpuUsBetween, MeasuredCluster, riseBetween } from './measured-cluster.js';
import { simulateMessages } from './simulated.js';

const LOCALITIES = [0, 0.5, 0.9, 1];
/** Twice the usual, since the load leaves no core idle. */
const LEASE_MS = 2000;

interface Shape {
  nodeCount: number;
  shards: number;
}

interface Plan {
  clusters: Shape[];
  warmUpMsPerNode: number;
  durationMs: number;
  simulatedNodeCounts: number[];
  simulatedCycles: number;
}

const FULL: Plan = {
  clusters: [
    { nodeCount: 1, shards: 1 },
    { nodeCount: 1, shards: 2 },
    { nodeCount: 3, shards: 1 },
    { nodeCount: 3, shards: 2 },
    { nodeCount: 5, shards: 1 },
  ],
  warmUpMsPerNode: 800,
  durationMs: 1000,
  simulatedNodeCounts: [3, 64],
  simulatedCycles: 2000,
};

const QUICK: Plan = {
  clusters: [
    { nodeCount: 1, shards: 1 },
    { nodeCount: 3, shards: 2 },
  ],
  warmUpMsPerNode: 20,
  durationMs: 50,
  simulatedNodeCounts: [3, 8],
  simulatedCycles: 400,
};

const percent = (fraction: number): string => `${fraction * 100}%`;

/** Returns a row of the table for each locality. */
async function measureCluster(scope: Scope, { nodeCount, shards }: Shape, plan: Plan): Promise<string> {
  const cluster = await MeasuredCluster.start(scope, nodeCount, { shards, leaseMs: LEASE_MS });
  const { nodes } = cluster;
  let allCycles = 0;
  async function mix(locality: number, durationMs: number): Promise<number> {
    const cycles = total(await Promise.all(nodes.map((node) => node.call('runMix', locality, durationMs))));
    allCycles += cycles;
    return cycles;
  }

  await Promise.all(nodes.map((node, index) => node.call('createMix', index, nodeCount)));
  await mix(0.5, plan.warmUpMsPerNode * nodeCount);
  // A lone node owns every key, whatever the locality.
  const localities = nodeCount === 1 ? [1] : LOCALITIES;
  let rows = '';
  for (const locality of localities) {
    await mix(locality, plan.durationMs / 4);
    const before = await cluster.read();
    const startedAtMs = performance.now();
    const cycles = await mix(locality, plan.durationMs);
    const rate = formatFigure((cycles * 1000) / (performance.now() - startedAtMs), 'perSecond');
    const after = await cluster.read();
    const costs = [
      cpuUsBetween(before, after),
      riseBetween(before, after, ({ status }) => status.local.migrationsIn),
      riseBetween(before, after, ({ status }) => status.local.framesSent),
    ];
    rows += markdownRow([
      nodeCount,
      shards,
      percent(locality),
      rate,
      ...costs.map((cost) => (cost / cycles).toFixed(2)),
    ]);
  }
  checkCount('the sum of the counters', await nodes[0].call('sumMix'), allCycles);
  return rows;
}

/** Yields Markdown as it measures. */
export async function* measureLocality(quick: boolean): AsyncGenerator<string> {
  const plan = quick ? QUICK : FULL;
  yield `Measured on ${availableParallelism()} cores, which all nodes share. Costs are for each cycle, over all nodes.\n\n`;
  yield markdownHead(['Nodes', 'Shards', 'Locality', 'Cycles', 'CPU µs', 'Migrations', 'Messages']);
  for (const shape of plan.clusters) yield await withScope((scope) => measureCluster(scope, shape, plan));

  yield '\nSimulated: messages for each cycle, by locality.\n\n';
  yield markdownHead(['Nodes', ...LOCALITIES.map(percent)]);
  for (const nodeCount of plan.simulatedNodeCounts) {
    const messages = await simulateMessages(nodeCount, LOCALITIES, plan.simulatedCycles);
    yield markdownRow([`${nodeCount}, simulated`, ...messages.map((count) => count.toFixed(2))]);
  }
}
