import { nameOf } from '../../api/operations.js';
import { LOCKS_MAX, WAITERS_SHOWN_MAX } from '../../engine/cluster/findings.js';
import type { ShardContext } from '../../engine/records/context.js';
import type { Queue, Waiter } from '../../engine/records/queue.js';
import { KEPT_KEY_BYTES } from './meter.js';

export type User = Pick<Waiter, 'session' | 'caller' | 'sinceMs'>;

export interface WaitedKey {
  fullKey: string;
  /** A client's lock on a replicated record. No session's meter has it, since it belongs to none. */
  holder: User | undefined;
  waiters: User[];
  waiterCount: number;
}

function userOf({ session, caller, sinceMs }: User): User {
  return { session, caller, sinceMs };
}

function oldestOf({ first, owner: { hold } }: Queue): User | undefined {
  if (first === undefined || hold === undefined) return first ?? hold;
  return (first.sinceMs - hold.sinceMs) << 1 < 0 ? first : hold;
}

/** The keys of one shard that have been waited for longest, or have had a hold for longest. */
export function waitedKeys({ queues, table }: ShardContext): WaitedKey[] {
  return queues
    .active()
    .filter((queue) => oldestOf(queue) !== undefined)
    .sort((a, b) => ((oldestOf(a) as User).sinceMs - (oldestOf(b) as User).sinceMs) << 1)
    .slice(0, LOCKS_MAX)
    .map(({ slot, first, owner: { hold } }) => {
      const fullKey = nameOf(table.keyOf(slot).view().subarray(0, KEPT_KEY_BYTES));
      const waited: WaitedKey = { fullKey, holder: hold && userOf(hold), waiters: [], waiterCount: 0 };
      for (let waiter = first; waiter !== undefined; waiter = waiter.later)
        if (waited.waiterCount++ < WAITERS_SHOWN_MAX) waited.waiters.push(userOf(waiter));
      return waited;
    });
}
