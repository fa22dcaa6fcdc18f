import type { Scope } from '../scope.js';
import { total } from '../statistics.js';
import { checkCount } from '../workloads/workload.js';
import type { Effort } from './effort.js';
import type { Figure } from './figures.js';
import { cpuUsBetween, MeasuredCluster, riseBetween } from './measured-cluster.js';

/** Each node has a database. In every round each database changes hands between its node and a neighbour. */
export async function measureNodes(scope: Scope, count: number, effort: Effort): Promise<Figure[]> {
  const cluster = await MeasuredCluster.start(scope, count, { leaseMs: effort.leaseMs });
  const { recordsPerNode: keys, migrationRounds, warmUpRounds } = effort;
  const runRound = (round: number, task: 'increment' | 'sum'): Promise<unknown[]> =>
    Promise.all(
      cluster.nodes.map((node, i) => node.call(task, { database: `node-${(i + (round % 2)) % count}`, keys })),
    );

  // Round 0 makes the records.
  for (let round = 0; round < warmUpRounds; round++) await runRound(round, 'increment');
  const lastRound = warmUpRounds + migrationRounds - 1;
  const before = await cluster.read();
  for (let round = warmUpRounds; round <= lastRound; round++) await runRound(round, 'increment');
  const after = await cluster.read();
  const recovery = await cluster.recover(effort.recoveries);
  const idleFraction = await cluster.idleCpuFraction(effort.idleMs);

  for (const sum of await runRound(lastRound, 'sum'))
    checkCount('the sum of the counters', Number(sum), keys * (lastRound + 1));
  const checked = await cluster.read();
  checked.forEach(({ status }, i) => {
    const migrations = status.local.migrationsIn - before[i].status.local.migrationsIn;
    checkCount(`migrations to node ${status.self}`, migrations, keys * migrationRounds);
  });

  await cluster.nodes[0].call('pull', { database: `node-${(count - 1 + (lastRound % 2)) % count}`, keys });
  const pulled = await cluster.read();
  checkCount('lone migrations', pulled[0].status.local.migrationsIn - checked[0].status.local.migrationsIn, keys);

  const migrations = count * keys * migrationRounds;
  const frames = riseBetween(before, after, ({ status }) => status.local.framesSent);
  const residentBytes = total(checked.map((reading) => reading.residentBytes)) / count;
  return [
    { name: 'Messages a migration', value: frames / migrations, unit: 'count' },
    { name: 'CPU time a lone migration, all nodes', value: cpuUsBetween(checked, pulled) / keys, unit: 'microseconds' },
    {
      name: 'CPU time a migration, 256 in flight a node',
      value: cpuUsBetween(before, after) / migrations,
      unit: 'microseconds',
    },
    {
      name: 'Duration of a recovery, on shared cores',
      value: recovery.durationUs,
      unit: 'microseconds',
      isTotal: true,
    },
    { name: 'CPU time of a recovery, a node', value: recovery.cpuUs / count, unit: 'microseconds' },
    { name: 'Resident memory of a node', value: residentBytes, unit: 'bytes' },
    { name: 'CPU of an idle node', value: idleFraction, unit: 'coreFraction' },
  ];
}
