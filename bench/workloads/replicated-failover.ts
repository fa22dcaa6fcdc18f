import type { Database, LockedRecord } from '../../api/types.js';
import { connect } from '../../net/client/connect.js';
import { visitEach } from '../lanes.js';
import { startDaemons } from '../mainz/daemons.js';
import { withScope } from '../scope.js';
import { NODE_COUNT, type Records } from '../systems.js';
import { counterIn, keysOf, valueOf } from '../text-records.js';
import { nowUs, within } from '../time.js';
import { FAILOVER_TIMEOUT_MS } from './failures.js';
import { LOADED_IN_FLIGHT } from './service.js';
import { checkCount, type Run, type Sample } from './workload.js';

/** Of each kind. A third of them are for the lost node. */
const CALLS = 64;
const decoder = new TextDecoder();

function increment(record: LockedRecord): Promise<void> {
  return record.storeUnlock(valueOf(counterIn(decoder.decode(record.value)) + 1));
}

async function timeCalls(database: Database, keys: readonly string[], fail: () => void): Promise<Sample> {
  await visitEach(keys.length, LOADED_IN_FLIGHT, (index) => database.store(keys[index], valueOf(1)));
  const held = await Promise.all(keys.slice(0, CALLS).map((key) => database.fetchLocked(key)));

  // The client cannot learn of the failure within this turn, so it sends the calls to the lost node as usual.
  const failedUs = nowUs();
  fail();
  const cycles = keys.slice(CALLS, 2 * CALLS).map((key) => database.fetchLocked(key).then(increment));
  const done = await within(FAILOVER_TIMEOUT_MS, Promise.all([...held.map(increment), ...cycles]));
  if (done === undefined) return { value: FAILOVER_TIMEOUT_MS * 1000, atLeast: true, details: {} };
  const value = nowUs() - failedUs;

  let sum = 0;
  await visitEach(keys.length, LOADED_IN_FLIGHT, async (index) => {
    const found = await database.fetch(keys[index]);
    sum += counterIn(decoder.decode(found));
  });
  checkCount('the sum of the counters', sum, keys.length + done.length);
  return { value, details: {} };
}

/** The time from the loss of the leader until a routed client has ended the cycles that it had under way, and new ones. */
export function replicatedFailover(records: Records, signal: 'SIGKILL' | 'SIGSTOP'): Run {
  return () =>
    withScope(async (scope) => {
      const { daemons, urls, statuses } = await startDaemons(scope, NODE_COUNT);
      const client = await connect(urls, { route: true });
      try {
        const database = await client.attach(records.database, { replicated: true });
        const leader = (await statuses()).findIndex(({ self, leader }) => self === leader);
        return await timeCalls(database, keysOf(records), () => daemons[leader].signal(signal));
      } finally {
        await client.close();
      }
    });
}
