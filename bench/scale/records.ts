import { SHARD_MEMORY_BYTES_MAX } from '../../engine/store/layout.js';
import type { Scope } from '../scope.js';
import { total } from '../statistics.js';
import { NODE_COUNT } from '../systems.js';
import { checkCount } from '../workloads/workload.js';
import type { Effort } from './effort.js';
import type { Figure } from './figures.js';
import { cpuUsBetween, MeasuredCluster } from './measured-cluster.js';
import type { Reading } from './node-main.js';

/** One of three nodes makes all the records. The others hold only their parts of the directory. */
export async function measureRecords(scope: Scope, count: number, effort: Effort): Promise<Figure[]> {
  const cluster = await MeasuredCluster.start(scope, NODE_COUNT, {
    leaseMs: effort.leaseMs,
    memoryLimitBytes: SHARD_MEMORY_BYTES_MAX,
  });
  const [owner] = cluster.nodes;
  const records = { database: 'records', keys: count };
  await owner.call('make', { database: 'warm-up', keys: effort.warmUpCycles });

  const empty = await cluster.read();
  await owner.call('make', records);
  const filled = await cluster.read();
  const recovery = await cluster.recover(effort.recoveries);
  const recovered = await cluster.read();

  checkCount('the sum of the counters', await owner.call('sum', records), count);
  const [checked] = await cluster.read();
  checkCount(
    'records that had left their owner',
    checked.status.local.migrationsIn,
    filled[0].status.local.migrationsIn,
  );

  const memory = (kind: string, bytesOf: (reading: Reading) => number): Figure[] => {
    const [onOwner, ...onOthers] = recovered.map((reading, i) => (bytesOf(reading) - bytesOf(empty[i])) / count);
    return [
      { name: `${kind} a record, on its owner`, value: onOwner, unit: 'bytes' },
      { name: `${kind} a record, on each other node`, value: total(onOthers) / onOthers.length, unit: 'bytes' },
    ];
  };
  return [
    { name: 'CPU time to make a record, all nodes', value: cpuUsBetween(empty, filled) / count, unit: 'microseconds' },
    ...memory('Table space', ({ status }) => status.local.memoryUsedBytes),
    ...memory('Resident memory', ({ residentBytes }) => residentBytes),
    { name: 'Duration of a recovery', value: recovery.durationUs, unit: 'microseconds', isTotal: true },
    { name: 'CPU time of a recovery, all nodes', value: recovery.cpuUs, unit: 'microseconds', isTotal: true },
  ];
}
