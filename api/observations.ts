import type { HotKey, LockStatus } from './observation-types.js';

/** One second of one node. The waits are those of locks that could not be taken at once. */
export interface Sample {
  atMs: number;
  locksPerSecond: number;
  readsPerSecond: number;
  storesPerSecond: number;
  migrationsPerSecond: number;
  waitP50Us: number | null;
  waitP99Us: number | null;
  waitP999Us: number | null;
}

export interface LoggedEvent {
  atMs: number;
  level: string;
  message: string;
}

/** Since the node started. */
export interface Totals {
  locks: number;
  reads: number;
  stores: number;
  calls: number;
  /** Element i counts the waits up to `waitBoundUs(i)` that no earlier one does. */
  waits: number[];
  waitSumUs: number;
  recoveries: number;
  exclusions: number;
}

export const WAIT_BUCKETS_PER_DOUBLING = 4;
/** The last takes every wait from about four minutes on. */
export const WAIT_BUCKETS = 113;

export function waitBoundUs(bucket: number): number {
  return 2 ** (bucket / WAIT_BUCKETS_PER_DOUBLING);
}

/** What a node can be asked about itself besides its status. */
export interface Observations {
  hotKeys: HotKey[];
  locks: LockStatus[];
  history: { samples: Sample[]; events: LoggedEvent[] };
  totals: Totals;
}
