import type { Credentials, Workload } from './settings.js';

/** How the generator's thread reaches a system. */
export interface Target {
  /** The URL of a module that exports `open: OpenDriver`. */
  driver: string;
  /** One for each node. */
  addresses: string[];
  /** The records must be deleted afterwards, because the servers outlive the benchmark. */
  isNamed?: boolean;
  credentials?: Credentials;
  /** The node that will be killed. */
  doomed?: number;
  /** The path of the client program, where the system needs one. */
  program?: string;
}

export interface Job extends Workload, Target {
  database: string;
}

/** A system's client. Nodes, keys and lanes are numbered from 0, and a lane has one request at a time. */
export interface Driver {
  /** Writes a counter of 0. */
  create(node: number, key: number): Promise<unknown>;
  /** Locks, reads, raises the counter, stores and unlocks. */
  cycle(node: number, key: number, lane: number): Promise<unknown>;
  /** NaN if the record is gone, where the system can tell. */
  read(node: number, key: number): Promise<number>;
  remove?(node: number, key: number): Promise<unknown>;
  /** Between all nodes, so far. */
  messages?(): Promise<number | null>;
  /** Processes of its own that do a server's work. */
  pids?: number[];
  close(): unknown;
}

export type OpenDriver = (job: Job) => Promise<Driver>;
