import { performance } from 'node:perf_hooks';
import type { DeadlineCheck } from '../engine/lease-board.js';

/** `performance.now()` is the cheapest clock, but its origin may differ between threads. This is the system's less that. */
export const CLOCK_OFFSET_MS = measureOffsetMs();

function measureOffsetMs(): number {
  // The thread may be descheduled between the two readings, which can only add to the difference.
  const samples = Array.from({ length: 8 }, () => -performance.now() + Number(process.hrtime.bigint()) / 1e6);
  return Math.min(...samples);
}

export function monotonicMs(): number {
  return performance.now() + CLOCK_OFFSET_MS;
}

const { hrtime } = process;

/** Compares `monotonicMs()` with a time in shared memory. V8 optimises this pair away, but not `performance.now()`'s number. */
export const isAhead: DeadlineCheck = (times, at) => {
  const now = hrtime();
  return now[0] * 1e3 + now[1] * 1e-6 < times[at];
};
