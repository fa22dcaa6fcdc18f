import { readFileSync } from 'node:fs';
import { total } from './statistics.js';

/** From here on, tails and rates are the host's more than the system's. */
const NOTED_FRACTION_MIN = 0.05;
/** User, nice, system, idle, iowait, irq, softirq and steal, in proc_stat(5). The guest times are part of the first two. */
const TIME_FIELDS = 8;

function readTicks(path: string): number[] {
  try {
    return readFileSync(path, 'latin1')
      .split(/\s+/, 1 + TIME_FIELDS)
      .slice(1)
      .map(Number);
  } catch {
    return [];
  }
}

/** Returns a reader of the fraction of all cores' time that the hypervisor has withheld since. Null where that is not known. */
export function watchStolenTime(path = '/proc/stat'): () => number | null {
  const before = readTicks(path);
  return () => {
    const spent = readTicks(path).map((ticks, field) => ticks - before[field]);
    const fraction = spent[TIME_FIELDS - 1] / total(spent);
    return fraction >= 0 && fraction <= 1 ? fraction : null;
  };
}

export function stolenTimeNotes(fraction: number | null | undefined): string[] {
  if (typeof fraction !== 'number' || fraction < NOTED_FRACTION_MIN) return [];
  return [`the hypervisor withheld ${Math.round(fraction * 100)}% of the processors' time, so measure again`];
}
