import type { Settings } from '../settings.js';

/** What one run measured. */
export interface Sample {
  /** The row's figure, in the row's unit. */
  value: number;
  /** The run gave up, so the true figure is higher. */
  atLeast?: boolean;
  details: Record<string, number>;
}

/** One timed run, with its checks. */
export type Run = () => Promise<Sample>;

/** Sets a system up in a database of its own, and returns a run that may be repeated. */
export type Workload<System> = (system: System, database: string, settings: Settings) => Promise<Run>;

export function checkCount(what: string, found: number, expected: number): void {
  if (found !== expected) throw new Error(`check failed: ${what}: found ${found}, expected ${expected}`);
}
