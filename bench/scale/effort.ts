import { LEASE_MS } from '../systems.js';

/** What stays the same at both sizes. */
export interface Effort {
  /** Cycles before the first reading, so that compiling does not count against the smaller size. */
  warmUpCycles: number;
  cyclesPerClient: number;
  pacedPeriodMs: number;
  warmUpRounds: number;
  recordsPerNode: number;
  migrationRounds: number;
  recoveries: number;
  idleMs: number;
  leaseMs: number;
}

export const FULL_EFFORT: Effort = {
  warmUpCycles: 20_000,
  cyclesPerClient: 20,
  pacedPeriodMs: 2000,
  warmUpRounds: 6,
  recordsPerNode: 20_000,
  migrationRounds: 4,
  recoveries: 3,
  idleMs: 3000,
  leaseMs: LEASE_MS,
};

/** Enough to show that everything runs. */
export const QUICK_EFFORT: Effort = {
  warmUpCycles: 100,
  cyclesPerClient: 3,
  pacedPeriodMs: 20,
  warmUpRounds: 2,
  recordsPerNode: 200,
  migrationRounds: 2,
  recoveries: 1,
  idleMs: 100,
  leaseMs: LEASE_MS,
};
