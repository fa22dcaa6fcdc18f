import { type Scope, withScope } from '../scope.js';
import { type Cluster, NODE_COUNT, runJob } from '../systems.js';
import { nowUs, within } from '../time.js';
import { checkCount, type Workload } from './workload.js';

export const FAILOVER_TIMEOUT_MS = 70_000;

/** The records are on the leader, because that is where each of ctdbd's recoveries puts them. */
export const recovery: Workload<Cluster> = async (cluster, database, { recoveryRecords }) => {
  const records = { database, keys: recoveryRecords };
  const leader = await cluster.leader();
  await cluster.fill(leader, records);
  return async () => {
    await cluster.settle();
    const durationMs = await cluster.recover();
    const { sum } = await runJob(cluster, leader, { ...records, mode: 'sum' });
    checkCount('the sum of the counters', sum, recoveryRecords);
    return { value: durationMs * 1000, details: {} };
  };
};

/** Each run ruins a cluster, so each starts its own. */
export function failover(
  role: 'follower' | 'leader',
  signal: 'SIGKILL' | 'SIGSTOP',
): Workload<(scope: Scope) => Promise<Cluster>> {
  return async (startCluster, database, { keys }) =>
    () =>
      withScope(async (scope) => {
        const records = { database, keys };
        const cluster = await startCluster(scope);
        const leader = await cluster.leader();
        const victim = role === 'leader' ? leader : (leader + 1) % NODE_COUNT;
        const survivor = (leader + 2) % NODE_COUNT;
        await cluster.fill(survivor, records);
        await cluster.fill(victim, records);
        await cluster.settle();
        checkCount('the number of the leader', await cluster.leader(), leader);
        const lockFirst = await cluster.prepare(survivor, { database, keys: 1, mode: 'sum' });

        const failedUs = nowUs();
        cluster.signal(victim, signal);
        const locked = await within(FAILOVER_TIMEOUT_MS, lockFirst());
        if (locked === undefined) return { value: FAILOVER_TIMEOUT_MS * 1000, atLeast: true, details: {} };

        // The victim's increments are lost with it, and the survivor's copies take their place.
        await cluster.fill(survivor, records);
        const { sum } = await runJob(cluster, survivor, { ...records, mode: 'sum' });
        checkCount('the sum of the counters', sum, 2 * keys);
        return { value: locked.endedUs - failedUs, details: {} };
      });
}
