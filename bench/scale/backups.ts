import { setTimeout as sleep } from 'node:timers/promises';
import { SHARD_MEMORY_BYTES_MAX } from '../../engine/store/layout.js';
import type { Child } from '../child.js';
import type { Scope } from '../scope.js';
import { total } from '../statistics.js';
import { NODE_COUNT } from '../systems.js';
import { nowUs } from '../time.js';
import { checkCount } from '../workloads/workload.js';
import type { Effort } from './effort.js';
import type { Figure } from './figures.js';
import { MeasuredCluster, riseBetween } from './measured-cluster.js';
import type { MeasuredCalls, Reading } from './node-main.js';

const BACKUP_TIMEOUT_MS = 120_000;
const POLL_MS = 20;

/** Resolves once these nodes are the only active ones, own `count` replicated records, and have backed all of them up. */
async function untilBackedUp(nodes: readonly Child<MeasuredCalls>[], count: number): Promise<Reading[]> {
  const isDone = ({ status }: Reading): boolean => {
    const active = status.nodes.filter((node) => node.active);
    return (
      !status.recovering &&
      active.length === nodes.length &&
      active.every((node) => !node.backingUp && node.recordsWithoutBackup === 0) &&
      total(active.map((node) => node.replicatedRecords)) >= count
    );
  };
  for (const endsAtMs = performance.now() + BACKUP_TIMEOUT_MS; performance.now() < endsAtMs; await sleep(POLL_MS)) {
    const readings = await Promise.all(nodes.map((node) => node.call('read')));
    if (readings.every(isDone)) return readings;
  }
  throw new Error(`the ${count} records did not all get backups`);
}

/** One of three nodes makes all the records of a replicated database and is killed, so each needs a new backup. */
export async function measureBackups(scope: Scope, count: number, effort: Effort): Promise<Figure[]> {
  const cluster = await MeasuredCluster.start(scope, NODE_COUNT, {
    leaseMs: effort.leaseMs,
    memoryLimitBytes: SHARD_MEMORY_BYTES_MAX,
  });
  const [owner, ...others] = cluster.nodes;
  await owner.call('make', { database: 'warm-up', keys: effort.warmUpCycles }, true);
  const empty = await cluster.read();
  await owner.call('make', { database: 'backups', keys: count }, true);
  const filled = await cluster.read();

  const killedUs = nowUs();
  owner.signal('SIGKILL');
  const readings = await untilBackedUp(others, count + effort.warmUpCycles);
  const backedUpUs = Math.max(...readings.map(({ atUs }) => atUs));
  const recoveredUs = Math.max(...readings.map(({ recoveredAtUs }) => recoveredAtUs));
  checkCount('the sum of the counters', await others[0].call('sumReplicated', 'backups'), count);

  const memory = (kind: string, bytesOf: (reading: Reading) => number): Figure[] => {
    const onOwner = bytesOf(filled[0]) - bytesOf(empty[0]);
    const onOthers = riseBetween(empty, filled, bytesOf) - onOwner;
    return [
      { name: `${kind} a record, on its owner`, value: onOwner / count, unit: 'bytes' },
      { name: `${kind} a backup, on the other nodes together`, value: onOthers / count, unit: 'bytes' },
    ];
  };
  return [
    ...memory('Table space', ({ status }) => status.local.memoryUsedBytes),
    ...memory('Resident memory', ({ residentBytes }) => residentBytes),
    {
      name: 'From the kill until the recovery has ended',
      value: recoveredUs - killedUs,
      unit: 'microseconds',
      isTotal: true,
    },
    {
      name: 'From the kill until all have new backups',
      value: backedUpUs - killedUs,
      unit: 'microseconds',
      isTotal: true,
    },
  ];
}
