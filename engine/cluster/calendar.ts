// Generations keep up with the calendar, one a second, so that fences rise even after a restart without a disk.

const ORIGIN_MS = Date.UTC(2026, 0, 1);
/** They keep up with it as far as this. */
export const CALENDAR_GENERATION_MAX = 2 ** 30;
/**
 * Without a disk, no generation is further ahead of the calendar than this, and nodes that have forgotten the past
 * start exactly this far ahead. So a second later they are above all that they forgot.
 */
export const LEAD_MAX = 32;
/** With disks, generations are not held back, so nodes that may have missed some skip this many. */
export const FORGOTTEN_GAP = 1024;
/** More than one key can be granted in a millisecond. A second of these is half of what a generation may count. */
const COUNTS_PER_MS = 2 ** 19;

/** It is negative on a machine whose calendar is unset. */
export function calendarSecond(wallClockMs: number): number {
  return Math.floor((wallClockMs - ORIGIN_MS) / 1000);
}

export function calendarGeneration(wallClockMs: number): number {
  return Math.max(0, Math.min(CALENDAR_GENERATION_MAX, calendarSecond(wallClockMs)));
}

/** A lone node starts without waiting a second, so two runs may share a generation. The count then tells them apart. */
export function countFloorAt(wallClockMs: number, generation: number): number {
  const intoSecondMs = wallClockMs - ORIGIN_MS - (generation - LEAD_MAX) * 1000;
  return Math.floor(Math.max(0, Math.min(intoSecondMs, 1000))) * COUNTS_PER_MS;
}
