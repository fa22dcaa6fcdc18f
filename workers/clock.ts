import { performance } from 'node:perf_hooks';
import type { DeadlineCheck } from '../engine/lease-board.js';
import { ffi, libc } from '../net/libc.js';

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

const CLOCK_MONOTONIC = 1;
const ASKS_LIBC = process.platform === 'linux' && process.arch.endsWith('64') && parseInt(process.versions.node) < 24;

/**
 * Compares `monotonicMs()` with a time in shared memory, for the fast path. Before Node.js 24 every clock of its own
 * allocates its result, so there this asks the C library, which fills in two integers.
 */
export const isAhead: DeadlineCheck = ASKS_LIBC ? libcDeadlineCheck() : (times, at) => monotonicMs() < times[at];

function libcDeadlineCheck(): DeadlineCheck {
  // Large enough to lie outside the heap, where it does not move.
  const time = new Int32Array(new ArrayBuffer(128));
  const address = ffi().koffi.address(time);
  const clockGetTime = libc('int clock_gettime(int, void *)');
  return (times, at) => {
    clockGetTime(CLOCK_MONOTONIC, address);
    return time[0] * 1e3 + time[2] * 1e-6 < times[at];
  };
}
