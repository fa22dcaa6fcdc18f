import type { MessagePort } from 'node:worker_threads';
import type { MainzError } from './errors.js';
import type { Bytes, Connection, Database, PersistentDatabase } from './types.js';

export interface NodeOptions {
  /** The peer port, as `host:port`. Without it the node is a cluster of its own and opens no peer socket. */
  listen?: string;
  /** The address that peers dial, where it is not `listen`. */
  advertise?: string;
  /** The founding nodes, this one among them. The same list on each of them, in any order. */
  peers?: readonly string[];
  /** Members of a running cluster, tried in turn. It replaces `peers` on a new node. */
  join?: readonly string[];
  /** If false, a node without state joins or waits, and never founds a cluster. For every start after the first. */
  founding?: boolean;
  /** The identity of a joining node. By default, the address at which it first started. */
  name?: string;
  /** The gateway for WebSocket clients and HTTP, as `host:port`. Port 0 picks a free one. */
  serve?: string;
  /** The address at which routed clients dial the gateway. By default `serve`, with the peer address's host for a wildcard. */
  advertiseGateway?: string;
  /** How long a node that leaves waits for its clients' locks. By default 10000. */
  drainMs?: number;
  /** Where identity, membership, generation and persistent databases are kept. */
  dataDir?: string;
  /** By default one a core, less one, and at least 1. */
  shards?: number;
  /** Authenticates and encrypts the peer links, and guards the gateway. */
  secret?: string;
  /** Is accepted beside `secret`, from peers and clients, while the cluster changes from this secret to that. */
  previousSecret?: string;
  /** Lets clients use the gateway, but not administer. It needs a `secret`. */
  clientToken?: string;
  /** The paths of the gateway's certificate chain and key, in PEM. With them it speaks TLS alone. */
  tlsCert?: string;
  tlsKey?: string;
  /** Further host names by which a gateway without a `secret` may be called. */
  allowedHosts?: readonly string[];
  /** How many WebSocket clients the gateway takes. By default 10000. */
  clientsMax?: number;
  /** Whether the node counts calls, waits, hot keys and holders. By default true. */
  metrics?: boolean;
  /** Allows listening beyond loopback without a `secret`. */
  insecure?: boolean;
  /** How long a silent node keeps its records. By default 1000. */
  leaseMs?: number;
  /** Room for keys, values and their bookkeeping on this node. By default 1 GiB, or a quarter of the memory if less. */
  memoryLimitBytes?: number;
  /** Arbitrates in place of the majority: a file's path, `!command` for a CTDB mutex helper, or `etcd://host:port/key`. */
  clusterLock?: string;
  /** How late a mutex helper may notice that its lock is gone, and how long etcd may be silent. By default 5000. */
  clusterLockDelayMs?: number;
  /** Goes on without nodes that may have a later generation or a later commit, and so may lose those. */
  force?: boolean;
  /** The path or file URL of the module with the record functions. Every node needs the same. */
  functions?: string;
  /** A record moves to a node that calls functions on it this many times in a row. 0 is never. By default 7. */
  migrateAfterCalls?: number;
  /** Whether records that this node owns are lent to other nodes for reading. By default true. */
  delegations?: boolean;
  /** Whether opens through this node check and impose share modes. By default true. */
  shareModes?: boolean;
  /** Whether opens through this node get and break oplocks. By default true. */
  oplocks?: boolean;
  /** The path of a file with the public addresses that this node may hold, a line each: `192.0.2.10/24 eth0`. */
  publicAddresses?: string;
  /** One of the public addresses, which this node gets whenever it can hold it. */
  homeAddress?: string;
  /** The path of a folder with event scripts, which are called as CTDB calls them. */
  eventScripts?: string;
  /** How often the scripts check the node's health. By default 15000. */
  monitorIntervalMs?: number;
  /** How long the scripts of one event may take together. By default 30000. */
  scriptTimeoutMs?: number;
  /** JSON lines on standard error. By default `silent`. */
  logLevel?: 'silent' | 'error' | 'warn' | 'info' | 'debug';
  /** Ends the wait for the cluster. It has no effect once the node has started. */
  signal?: AbortSignal;
}

/** The synchronous path: one lock at a time on a record that this node owns. It allocates nothing. */
export interface Cursor {
  /** False if the record is busy, new or on another node, or the lease has lapsed. Then use `fetchLocked`. */
  tryLock(key: Uint8Array): boolean;
  /** The length of the locked record's value in bytes, or -1 if there is none. */
  readonly valueLength: number;
  /** Reading it allocates a bigint. */
  readonly fence: bigint;
  /** Copies the value to the start of `target`, which must have room. Returns `valueLength`. */
  read(target: Uint8Array): number;
  /** Stores the first `length` bytes of `source`. A value that needs new table space blocks until the shard has made it. */
  store(source: Uint8Array, length?: number): void;
  storeUnlock(source: Uint8Array, length?: number): void;
  unlock(): void;
}

export type PieceSupplier = () => Iterable<readonly [key: Bytes, piece: Bytes]>;

export interface EmbeddedDatabase extends Database {
  cursor(): Cursor;
  /**
   * Registers a callback that each recovery asks for this thread's pieces of records. A record that was lost with
   * its owner becomes the concatenation of the pieces that the survivors supply. Returns a function that removes it.
   */
  supplyOnRecovery(supplier: PieceSupplier): Promise<() => void>;
}

/** A thread's connection to the node in its own process. */
export interface EmbeddedConnection extends Connection {
  attach(name: string, options: { persistent: true; replicated?: false }): Promise<PersistentDatabase>;
  attach(name: string, options?: { persistent?: false; replicated?: false }): Promise<EmbeddedDatabase>;
  /** A replicated database has no cursor, since each of its stores waits for another node. */
  attach(name: string, options: { replicated: boolean; persistent?: false }): Promise<Database>;
  /** A port to transfer to one worker thread, which passes it to `connectThread`. */
  threadPort(): MessagePort;
}

export interface MainzNode extends EmbeddedConnection {
  /** The gateway's `host:port`, if there is one. */
  readonly gatewayAddress: string | undefined;
  /** Resolves when the node has stopped: with the cause if it failed, with nothing after `close`. Never rejects. */
  readonly closed: Promise<MainzError | undefined>;
}
