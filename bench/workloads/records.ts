import { Latencies } from '../latency.js';
import { total } from '../statistics.js';
import { type Cluster, NODE_COUNT, ratePerSecond, type Records, runJob } from '../systems.js';
import { checkCount, type Workload } from './workload.js';

/** Checks the counters, and that `node` had every record before the check asked for it. */
async function checkOwned(cluster: Cluster, node: number, records: Records, sum: number): Promise<void> {
  const found = await runJob(cluster, node, { ...records, mode: 'sum' });
  checkCount('the sum of the counters', found.sum, sum);
  checkCount(`records that were not on node ${node}`, found.migrations, 0);
}

export const local: Workload<Cluster> = async (cluster, database, { keys, localRounds }) => {
  const records = { database, keys };
  await cluster.fill(0, records);
  let sum = keys;
  return async () => {
    const result = await runJob(cluster, 0, { ...records, mode: 'add', rounds: localRounds });
    checkCount('migrations', result.migrations, 0);
    sum += result.operations;
    await checkOwned(cluster, 0, records, sum);
    return { value: ratePerSecond(result), details: { waits: result.waits.count } };
  };
};

/** Each run pulls all the records to the next node. */
export function migrate(inFlight: number, figure: 'median' | 'rate'): Workload<Cluster> {
  return async (cluster, database, { keys }) => {
    const records = { database, keys };
    let owner = 0;
    await cluster.fill(owner, records);
    return async () => {
      owner = (owner + 1) % NODE_COUNT;
      const result = await runJob(cluster, owner, { ...records, mode: 'pull', inFlight });
      checkCount('migrations', result.migrations, keys);
      await checkOwned(cluster, owner, records, keys);
      const perSecond = ratePerSecond(result);
      const value = figure === 'rate' ? perSecond : result.waits.percentileUs(50);
      return { value, details: { perSecond, ...result.waits.summary() } };
    };
  };
}

export const hot: Workload<Cluster> = async (cluster, database, { durationMs }) => {
  const records = { database, keys: 1 };
  await cluster.fill(0, records);
  let sum = 1;
  return async () => {
    const starts = await Promise.all(
      Array.from({ length: NODE_COUNT }, (_, node) => cluster.prepare(node, { ...records, mode: 'spin', durationMs })),
    );
    const results = await Promise.all(starts.map((start) => start()));
    const waits = new Latencies();
    for (const result of results) waits.add(result.waits);
    const operations = total(results.map((result) => result.operations));
    sum += operations;
    checkCount('the counter', (await runJob(cluster, 0, { ...records, mode: 'sum' })).sum, sum);
    const perSecond = ratePerSecond({
      operations,
      startedUs: Math.min(...results.map((result) => result.startedUs)),
      endedUs: Math.max(...results.map((result) => result.endedUs)),
    });
    const leastShare = Math.min(...results.map((result) => result.operations)) / operations;
    const migrations = total(results.map((result) => result.migrations));
    return {
      value: waits.percentileUs(99),
      details: { perSecond, leastShare, migrations, waits: waits.count, ...waits.summary() },
    };
  };
};
