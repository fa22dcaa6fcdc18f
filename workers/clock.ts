import { performance } from 'node:perf_hooks';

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
