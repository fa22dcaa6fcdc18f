// What a workload asks of a system. mainz and its peers implement the same interfaces, so both run the same workload.
import type { Latencies } from './latency.js';

export const LOOPBACK = '127.0.0.1';
export const NODE_COUNT = 3;
export const KEY_BYTES = 16;
export const VALUE_BYTES = 64;
export const LEASE_MS = 1000;

/** The first `keys` records of a database. Each value starts with a counter. */
export interface Records {
  database: string;
  keys: number;
}

/** Work for one thread on one node. */
export type Job = Records &
  (
    | { mode: 'add'; rounds: number } // adds 1 to every counter, `rounds` times over
    | { mode: 'spin'; durationMs: number } // the same, for a time
    | { mode: 'pull'; inFlight: number } // brings every record here, unchanged
    | { mode: 'sum' } // locks every record and adds the counters up
  );

export interface Load {
  operations: number;
  startedUs: number;
  endedUs: number;
  waits: Latencies;
}

export interface JobResult extends Load {
  migrations: number;
  sum: number;
}

/** A result on its way between threads or processes. */
export type Encoded<T extends Load> = Omit<T, 'waits'> & { waits: string };

/** Nodes are numbered from 0, in the order in which they were started. */
export interface Cluster {
  /** Gets a job ready, and returns the function that runs it. */
  prepare(node: number, job: Job): Promise<() => Promise<JobResult>>;
  /** Adds 1 to every counter by the quickest way, which leaves the records on `node`. For set-up. */
  fill(node: number, records: Records): Promise<void>;
  leader(): Promise<number>;
  /** Waits out the time after a start or a recovery in which the cluster holds back the next recovery. */
  settle(): Promise<void>;
  /** Forces a recovery, and returns its duration in milliseconds. */
  recover(): Promise<number>;
  signal(node: number, signal: 'SIGKILL' | 'SIGSTOP'): void;
}

export interface ServiceJob extends Records {
  inFlight: number;
  durationMs: number;
  /** Makes it an open loop. */
  perSecond?: number;
}

export interface ServiceLoad extends Load {
  clientCpuUs: number;
}

export interface ServiceResult extends ServiceLoad {
  /** Of all servers. Null where it is not known. */
  serverCpuUs: number | null;
}

/** Servers, driven by clients in another process. */
export interface Service {
  /** Sets every counter to 1. */
  fill(records: Records): Promise<void>;
  cycle(job: ServiceJob): Promise<ServiceResult>;
  /** Locks and unlocks keys that are never used again. */
  lockNewKeys(job: ServiceJob): Promise<ServiceResult>;
  /** The number of held locks and of records. */
  leftovers(database: string): Promise<number>;
  sum(records: Records): Promise<number>;
}

export async function runJob(cluster: Cluster, node: number, job: Job): Promise<JobResult> {
  const run = await cluster.prepare(node, job);
  return run();
}

export function ratePerSecond(load: Omit<Load, 'waits'>): number {
  return (load.operations * 1e6) / (load.endedUs - load.startedUs);
}

export interface SmbService {
  /** Runs a test of smbtorture with clients on every node, and returns what it prints. */
  torture(test: string, options: readonly string[]): Promise<string>;
}
