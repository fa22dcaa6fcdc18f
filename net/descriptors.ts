import { libc } from './libc.js';

const RLIMIT_NOFILE = process.platform === 'linux' ? 7 : 8;
const LIMIT_MAX = 2n ** 30n;
const POLLNVAL = 0x20;
const BATCH = 512;
/** Above this limit it takes a while to find that room is short, and a storm of refused clients would ask each time. */
const QUICK_LIMIT_MAX = 4096;
const REUSE_FACTOR = 10;
const REUSE_MS_MAX = 50;

/** How short the process is of descriptors. Each step shuts out more, so that the last ones are left to the node. */
export const Pressure = {
  none: 0,
  /** No room for another WebSocket client. */
  full: 1,
  /** Room only for administration and health checks. */
  high: 2,
  /** The reserve for peer links, recoveries and files is no longer whole. */
  reserveInUse: 3,
  /** No room for any connection to the gateway. */
  critical: 4,
} as const;

const last = { pressure: 0, holdsUntilMs: 0 };
const limits = new BigUint64Array(2);
/** An array of `struct pollfd`, two words each. */
const polls = new Int32Array(2 * BATCH);
const pollResults = new Int16Array(polls.buffer);

/** It may change while the process runs. */
export function descriptorLimit(): number {
  const isKnown = libc('int getrlimit(int, void *)')(RLIMIT_NOFILE, limits) === 0;
  return Number(isKnown && limits[0] < LIMIT_MAX ? limits[0] : LIMIT_MAX);
}

/** What the node keeps for itself, and above that the margin for HTTP requests and administration. */
function sharesOf(limit: number): { reserve: number; margin: number } {
  return {
    reserve: Math.min(Math.max(limit >> 3, 24), 1024),
    margin: Math.min(Math.max(limit >> 4, 8), 64),
  };
}

/** The descriptors that clients never get. */
export function descriptorsWithheld(limit: number): number {
  const { reserve, margin } = sharesOf(limit);
  return reserve + margin;
}

/**
 * Counts the unused numbers below the limit, until there are enough. That covers every thread and library, and needs
 * no descriptor itself. The lowest are given out first, so from the top it is one call unless room is short.
 */
function countFree(limit: number, enough: number): number {
  const poll = libc('int poll(void *, unsigned long, int)');
  let free = 0;
  for (let end = limit; end > 0 && free < enough; end -= BATCH) {
    const count = Math.min(BATCH, end);
    for (let i = 0; i < count; i++) polls[2 * i] = end - 1 - i;
    if (poll(polls, count, 0) < 0) return enough;
    for (let i = 0; i < count; i++) if (pollResults[4 * i + 3] === POLLNVAL) free++;
  }
  return free;
}

export function descriptorPressure(): number {
  const startedAtMs = performance.now();
  if (startedAtMs < last.holdsUntilMs) return last.pressure;
  const limit = descriptorLimit();
  last.pressure = measurePressure(limit);
  if (last.pressure > Pressure.none && limit > QUICK_LIMIT_MAX)
    last.holdsUntilMs = startedAtMs + Math.min(REUSE_FACTOR * (performance.now() - startedAtMs), REUSE_MS_MAX);
  return last.pressure;
}

function measurePressure(limit: number): number {
  const { reserve, margin } = sharesOf(limit);
  const free = countFree(limit, reserve + margin);
  if (free >= reserve + margin) return Pressure.none;
  if (free >= reserve + margin / 2) return Pressure.full;
  if (free >= reserve) return Pressure.high;
  return free >= reserve * (3 / 4) ? Pressure.reserveInUse : Pressure.critical;
}

/** How many descriptors must be closed for the pressure to end. */
export function descriptorShortfall(): number {
  const limit = descriptorLimit();
  const withheld = descriptorsWithheld(limit);
  return Math.max(0, withheld - countFree(limit, withheld));
}
