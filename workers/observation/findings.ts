import type { HotKey, LockStatus } from '../../api/observation-types.js';
import { HOT_KEYS_MAX, LOCKS_MAX, WAITERS_SHOWN_MAX } from '../../engine/cluster/findings.js';
import type { Label } from './labels.js';

export interface Findings {
  hotKeys: HotKey[];
  locks: LockStatus[];
}

function mergeByKey<T extends Label>(items: T[], merge: (a: T, b: T) => T): T[] {
  const byKey = new Map<string, T>();
  for (const item of items) {
    const name = `${item.replicated === true}/${item.database}/${item.key}`;
    const known = byKey.get(name);
    byKey.set(name, known === undefined ? item : merge(known, item));
  }
  return [...byKey.values()];
}

const ageOf = ({ holder, waiters }: LockStatus): number => Math.max(holder?.forMs ?? 0, waiters[0]?.forMs ?? 0);

/** Joins what several nodes or shards have found about the same keys, and keeps the most telling. */
export function mergeFindings(all: Findings[]): Findings {
  const hotKeys = mergeByKey(
    all.flatMap((each) => each.hotKeys),
    (a, b) => ({
      ...a,
      perSecond: a.perSecond + b.perSecond,
      nodes: [...new Set([...a.nodes, ...b.nodes])].sort((x, y) => x - y),
    }),
  );
  const locks = mergeByKey(
    all.flatMap((each) => each.locks),
    (a, b) => ({
      ...a,
      holder: a.holder ?? b.holder,
      waiters: [...a.waiters, ...b.waiters].sort((x, y) => y.forMs - x.forMs).slice(0, WAITERS_SHOWN_MAX),
      waiterCount: a.waiterCount + b.waiterCount,
    }),
  );
  return {
    hotKeys: hotKeys.sort((a, b) => b.perSecond - a.perSecond).slice(0, HOT_KEYS_MAX),
    locks: locks.sort((a, b) => ageOf(b) - ageOf(a)).slice(0, LOCKS_MAX),
  };
}
