export const PEERS = ['redis', 'etcd', 'ctdbd'] as const;
export type Peer = (typeof PEERS)[number];

export type Rate = { perSecond: number } | { shareOfPeak: number };

export interface Credentials {
  secret?: string;
  ca?: Uint8Array;
}

/** What the generator asks of every system. Fractions run from 0 to 1. */
export interface Workload {
  keys: number;
  valueBytes: number;
  /** 0 chooses keys uniformly. */
  zipfExponent: number;
  /** The fraction of requests that go to their key's home node. The others go to any node. */
  locality: number;
  /** Whether mainz's clients send each call to its key's home. */
  route: boolean;
  /** Whether mainz's database is a replicated one. */
  replicated: boolean;
  readShare: number;
  concurrency: number;
  seed: number;
}

export interface LoadSettings extends Workload {
  nodes: number;
  shards: number | undefined;
  durationMs: number;
  warmUpMs: number;
  rates: Rate[];
  failover: boolean;
  peers: Peer[];
  /** In place of a local cluster. */
  named: { gateways: string[]; credentials: Credentials } | undefined;
}
