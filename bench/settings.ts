export type Progress = (line: string) => void;

export interface Settings {
  /** Measured runs of each side of a row. */
  runs: number;
  warmUp: boolean;
  keys: number;
  /** How often a run of `local` visits each key. */
  localRounds: number;
  /** The length of a run that goes by time, as in `hot`, `service`, `delegation` and `append`. */
  durationMs: number;
  recoveryRecords: number;
  /** Whether ctdbd takes part in the failover rows. */
  peerFailover: boolean;
}

export const FULL_SETTINGS: Settings = {
  runs: 5,
  warmUp: true,
  keys: 20_000,
  localRounds: 25,
  durationMs: 700,
  recoveryRecords: 1_000_000,
  peerFailover: false,
};

/** Enough to show that everything runs. */
export const QUICK_SETTINGS: Settings = {
  ...FULL_SETTINGS,
  runs: 1,
  warmUp: false,
  keys: 500,
  localRounds: 5,
  durationMs: 200,
  recoveryRecords: 2000,
};
