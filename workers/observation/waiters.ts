import { nameOf } from '../../api/operations.js';
import { LOCKS_MAX, WAITERS_SHOWN_MAX } from '../../engine/cluster/findings.js';
import type { ShardContext } from '../../engine/records/context.js';
import type { Waiter } from '../../engine/records/queue.js';
import { KEPT_KEY_BYTES } from './meter.js';

export interface WaitedKey {
  fullKey: string;
  waiters: Pick<Waiter, 'session' | 'caller' | 'sinceMs'>[];
  waiterCount: number;
}

/** The keys of one shard that have been waited for longest. */
export function waitedKeys({ queues, table }: ShardContext): WaitedKey[] {
  return queues
    .active()
    .filter(({ first }) => first !== undefined)
    .sort((a, b) => ((a.first as Waiter).sinceMs - (b.first as Waiter).sinceMs) << 1)
    .slice(0, LOCKS_MAX)
    .map(({ slot, first }) => {
      const fullKey = nameOf(table.keyOf(slot).view().subarray(0, KEPT_KEY_BYTES));
      const waited: WaitedKey = { fullKey, waiters: [], waiterCount: 0 };
      for (let waiter = first; waiter !== undefined; waiter = waiter.later) {
        const { session, caller, sinceMs } = waiter;
        if (waited.waiterCount++ < WAITERS_SHOWN_MAX) waited.waiters.push({ session, caller, sinceMs });
      }
      return waited;
    });
}
