import { readdirSync, readFileSync } from 'node:fs';
import { total } from './statistics.js';

const US_PER_CLOCK_TICK = 10_000;

/** What these processes, their groups and their finished children have used so far. Null where that is not known. */
export function cpuTimeUs(pids: readonly (number | undefined)[]): number | null {
  if (pids.length === 0 || process.platform !== 'linux') return null;
  let ticks = 0;
  for (const pid of readdirSync('/proc').map(Number).filter(Boolean)) {
    try {
      const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
      // From the third field of proc_pid_stat(5) on: the group is the fifth, and the times the 14th to 17th.
      const fields = stat
        .slice(stat.lastIndexOf(')') + 2)
        .split(' ')
        .map(Number);
      if (pids.includes(pid) || pids.includes(fields[2])) ticks += total(fields.slice(11, 15));
    } catch {
      // It has ended.
    }
  }
  return ticks * US_PER_CLOCK_TICK;
}
