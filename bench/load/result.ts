/** What `mainz bench load --json` writes. The version rises when a field changes its meaning or goes. */
export interface LoadResult {
  format: 'mainz-load';
  version: 1;
  finishedAt: string;
  machine: { cpu: string; cores: number; system: string; node: string };
  /** Every option, as it was used. */
  settings: Record<string, string | number | boolean>;
  runs: LoadRun[];
  missing: { system: string; reason: string }[];
  peerVersions?: string[];
}

export interface Check {
  wrongCounters: number;
  firstWrong: string | null;
  /** Acknowledged updates that were lost with a killed node, and the records that they were in. */
  undoneUpdates: number;
  fallenRecords: number;
}

export interface LoadRun {
  system: string;
  mode: 'closed' | 'open';
  /** A node was killed during it. */
  failover: boolean;
  offeredPerSecond: number | null;
  achievedPerSecond: number;
  operations: number;
  errors: number;
  firstError: string | null;
  latencyUs: { p50: number; p90: number; p99: number; p999: number; p9999: number; max: number };
  /** How late the generator itself sent requests. Null in a closed loop. */
  latenessUs: { p50: number; p99: number } | null;
  /** An HDR histogram of nanoseconds, compressed and in base64. */
  histogram: string;
  /** Every 100 ms, by completion. The rate is that of the requests that succeeded. */
  timeline: { atMs: number; perSecond: number; p50Us: number | null; p99Us: number | null; maxUs: number | null }[];
  events: { atMs: number; text: string }[];
  /** Of the servers. */
  cpuUsPerOperation: number | null;
  /** Frames between nodes. */
  messagesPerOperation: number | null;
  /** Of the time of all cores of the generator's machine, what the hypervisor withheld. */
  stolenShare?: number | null;
  check: Check;
}
