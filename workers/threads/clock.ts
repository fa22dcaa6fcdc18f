import { performance } from 'node:perf_hooks';
import type { FastClock } from '../../engine/lease-board.js';

/** The origin of `performance.now()` may differ between threads. This is the system's less that. */
export const CLOCK_OFFSET_MS = measureOffsetMs();

function measureOffsetMs(): number {
  // The thread may be descheduled between the two readings, which can only add to the difference.
  const samples = Array.from({ length: 8 }, () => -performance.now() + Number(process.hrtime.bigint()) / 1e6);
  return Math.min(...samples);
}

export function monotonicMs(): number {
  return performance.now() + CLOCK_OFFSET_MS;
}

/**
 * For the fast path. V8 compares its result without allocating it, which it does for no other clock before Node.js 24.
 * A 32-bit processor could read half of a new deadline, so there is none for those.
 */
export const fastClock: FastClock | undefined = process.arch.includes('64') ? process.hrtime.bigint : undefined;
