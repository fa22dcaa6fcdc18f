/// <reference lib="esnext.disposable" preserve="true" />
/// <reference types="node" preserve="true" />

import type { Bytes, LockOptions, WaitOptions } from './argument-types.js';
import type { Group, GroupMember, JoinOptions } from './group-types.js';
import type { HotKey, LockStatus } from './observation-types.js';
import type { StorageStatus } from './storage-types.js';

export type { Bytes, LockOptions, WaitOptions };

/** A record and the cluster-wide lock on it. */
export interface LockedRecord extends AsyncDisposable {
  /** The value at the grant, or after the last `store` or `delete` of this handle. It stays valid after the unlock. */
  readonly value: Uint8Array | undefined;
  /** Higher than that of every earlier grant of this key. Fits a signed 64-bit column. */
  readonly fence: bigint;
  /** Aborts when the lock is lost. */
  readonly signal: AbortSignal;
  /** Stores and keeps the lock. If nobody awaits it, the unlock reports its failure. */
  store(value: Bytes): Promise<void>;
  /** Deletes and keeps the lock. If nobody awaits it, the unlock reports its failure. */
  delete(): Promise<void>;
  /** Stores and unlocks. The lock is released even if the store is refused. */
  storeUnlock(value: Bytes): Promise<void>;
  deleteUnlock(): Promise<void>;
  /** Rejects with `LOCK_LOST` if the lock was lost before. A second unlock does nothing. */
  unlock(): Promise<void>;
}

export interface Database {
  readonly name: string;
  fetchLocked(key: Bytes, options?: LockOptions): Promise<LockedRecord>;
  /** Runs `body` under the lock, and always unlocks. */
  withLock<T>(key: Bytes, body: (record: LockedRecord) => T | Promise<T>, options?: LockOptions): Promise<T>;
  /** Takes all the locks or none, in an order that cannot deadlock. The records come in the order of `keys`. */
  withLocks<T>(
    keys: readonly Bytes[],
    body: (records: LockedRecord[]) => T | Promise<T>,
    options?: LockOptions,
  ): Promise<T>;
  /** The last stored value. It does not wait for the lock. */
  fetch(key: Bytes, options?: WaitOptions): Promise<Uint8Array | undefined>;
  /** Locks, stores and unlocks. */
  store(key: Bytes, value: Bytes, options?: WaitOptions): Promise<void>;
  /** Locks, deletes and unlocks. */
  delete(key: Bytes, options?: WaitOptions): Promise<void>;
  /** Appends `data` if the function `name` agrees, at the record's owner. Otherwise it fails with `CONDITION_FAILED`. */
  conditionalAppend(key: Bytes, name: string, data: Bytes, options?: AppendOptions): Promise<void>;
  /** Has the function `name` take `data` out of the record, and then wakes those who wait for its trigger. */
  removeAndTrigger(key: Bytes, name: string, data: Bytes, options?: WaitOptions): Promise<void>;
  /** Runs the function `name` at the record's owner, and resolves with its result. */
  call(key: Bytes, name: string, argument?: Bytes, options?: WaitOptions): Promise<Uint8Array | undefined>;
  /** Resolves with a function that removes the listener. A recovery counts as a trigger, as it may have dropped one. */
  onTrigger(key: Bytes, listener: () => unknown): Promise<() => void>;
  /** The value now, and then after each change. A slow reader gets the latest and skips those in between. */
  watch(key: Bytes, options?: Pick<WaitOptions, 'signal'>): AsyncGenerator<Uint8Array | undefined, void>;
  /** Every record that exists throughout, in no order. After a recovery, some may come again. */
  traverse(options?: WaitOptions): AsyncGenerator<[key: Uint8Array, value: Uint8Array], void>;
}

export interface AppendOptions extends WaitOptions {
  /** Tries again after each trigger, where it would otherwise fail with `CONDITION_FAILED`. */
  wait?: boolean;
}

/** Reads see the transaction's own changes. Nobody else sees any of them before the commit. */
export interface Transaction {
  fetch(key: Bytes): Promise<Uint8Array | undefined>;
  traverse(): AsyncGenerator<[key: Uint8Array, value: Uint8Array], void>;
  /** `undefined` deletes. */
  store(key: Bytes, value: Bytes | undefined): void;
  delete(key: Bytes): void;
}

/** A database that is on the disk of every active node, and is read locally. */
export interface PersistentDatabase extends Pick<Database, 'name' | 'fetch' | 'store' | 'delete' | 'traverse'> {
  /**
   * Runs `body` alone, and resolves once a majority's disks have its changes. If it throws, nothing changes. After a failure
   * in the cluster it may be run again. `timeoutMs` bounds its waits together (turn, reads and commit) but not
   * the time in `body`, and 0 only means not to wait for the turn. `signal` ends it at any point. An error after the
   * commit was sent has `outcomeUnknown`.
   */
  transaction<T>(body: (transaction: Transaction) => T | Promise<T>, options?: WaitOptions): Promise<T>;
}

export interface AttachOptions {
  persistent?: boolean;
  /** Each record has a backup on another node, so records and clients' locks outlive the loss of a node. */
  replicated?: boolean;
}

export type MessageListener = (data: Uint8Array, details: { from: number }) => unknown;

export type NodeState = 'ok' | 'joining' | 'leaving' | 'disconnected' | 'unhealthy' | 'disabled' | 'stopped' | 'banned';

export interface NodeStatus {
  id: number;
  /** The node's identity. It outlasts a change of address. */
  name: string;
  address: string;
  state: NodeState;
  /** Why the state is not `ok`. */
  reason: string | null;
  /** Whether it takes part in the current generation, and so may own records. */
  active: boolean;
  /** The highest version of the peer protocol that it speaks, or null if it cannot be reached. */
  protocol: string | null;
  voter: boolean;
  /** Also where `state` shows something graver. */
  disabled: boolean;
  shards: number;
  /** How many records of replicated databases it owns. This and the next two are 0 if it cannot be reached. */
  replicatedRecords: number;
  /** Those of them that have fewer backups than they should. */
  recordsWithoutBackup: number;
  /** Those of them that could have more with the nodes that are active. */
  recordsAwaitingBackup: number;
  /** Whether backups are, or may be, still to be made since the last recovery. Until then the counts may be too low. */
  backingUp: boolean;
}

export interface AddressStatus {
  address: string;
  prefixLength: number;
  state: 'unassigned' | 'taking' | 'held' | 'releasing';
  /** The id of the node that has it or may have it. */
  node: number | null;
  interface: string | null;
  /** The ids of the nodes that could hold it now. */
  candidates: number[];
  /** A takeover or release that has lately failed. */
  problem: string | null;
}

/** One run of one event script. */
export interface ScriptStatus {
  event: string;
  arguments: string[];
  /** The file's name. */
  script: string;
  outcome: 'ok' | 'failed' | 'timedOut';
  /** Null after a timeout. */
  exitCode: number | null;
  /** The last 4 KiB of both streams. */
  output: string;
  /** By the calendar. */
  startedAtMs: number;
  durationMs: number;
}

export interface ClusterStatus {
  /** The id of the node that answered, or -1 while it has none. */
  self: number;
  leader: number | null;
  generation: number;
  /** Whether this node holds a lease, and so grants locks. */
  serving: boolean;
  /** Whether it serves, and has caught up with the persistent databases and its share of the backups. */
  ready: boolean;
  /** Why it is not serving, or not ready. */
  reason: string | null;
  recovering: boolean;
  /** The protocol version that the cluster speaks, as `major.minor`. */
  protocol: string;
  nodes: NodeStatus[];
  /** The public addresses that the active nodes list. */
  addresses: AddressStatus[];
  /** The last run of each event on the node that answered. An unhealthy node's `reason` names its failing script. */
  scripts: ScriptStatus[];
  /** What is amiss without stopping the node, such as peers with other record functions. */
  warnings: string[];
  /** The data directory of the node that answered, or null if it has none. */
  storage: StorageStatus | null;
  /** When the gateway's certificate expires, by the calendar, or null without TLS. */
  certificateExpiresAtMs: number | null;
  /** Figures of the node that answered. */
  local: {
    /** Records, stale copies and directory entries. */
    entries: number;
    memoryUsedBytes: number;
    memoryLimitBytes: number;
    migrationsIn: number;
    migrationsOut: number;
    /** Read-only copies that it has given out, and how often it has called a record's copies in. */
    delegations: number;
    revocations: number;
    /** Messages of the record protocol to other nodes. Many may share a packet. */
    framesSent: number;
  };
}

/** `node` is an id, a name or an address. Without it, the command is for the node that receives it. */
export type AdminCommand =
  | { action: 'recover' }
  | { action: 'enable' | 'disable' | 'stop' | 'continue' | 'unban' | 'remove'; node?: number | string }
  | { action: 'ban'; node?: number | string; durationMs: number }
  | { action: 'moveAddress'; address: string; node?: number | string }
  /** `address` is as in `192.0.2.10/24`. This and the next two change the list of the node that receives them. */
  | { action: 'addAddress'; address: string; interfaces: readonly string[] }
  | { action: 'removeAddress'; address: string }
  | { action: 'reloadAddresses' };

export interface ClusterEvents {
  nodeUp: [node: { id: number; name: string }];
  /** `orderly` is true if the node handed its records over. */
  nodeDown: [node: { id: number; name: string; orderly: boolean }];
  recoveryStarted: [recovery: { generation: number; reason: string }];
  recoveryFinished: [recovery: { generation: number; durationMs: number }];
}

/** What an embedded node and a client have in common. */
export interface Connection extends AsyncDisposable {
  attach(name: string, options: { persistent: true; replicated?: false }): Promise<PersistentDatabase>;
  attach(name: string, options?: { persistent?: false; replicated?: boolean }): Promise<Database>;
  /** Resolves once the message is on its way. It reaches each listener once, and in order, unless a node is lost. */
  send(to: number | 'all', serviceId: bigint, data: Bytes): Promise<void>;
  /** Resolves with a function that removes the listener. */
  onMessage(serviceId: bigint, listener: MessageListener): Promise<() => void>;
  /** Resolves once every node knows of the new member. */
  joinGroup(name: string, options?: JoinOptions): Promise<Group>;
  /** Oldest first. */
  groupMembers(name: string, options?: WaitOptions): Promise<GroupMember[]>;
  status(): Promise<ClusterStatus>;
  /** Of the whole cluster, hottest first, up to 100. */
  hotKeys(): Promise<HotKey[]>;
  /** The keys that are held or waited for in the whole cluster, longest first, up to 200. */
  locks(): Promise<LockStatus[]>;
  /** Resolves once the cluster has agreed on the change and recovered. */
  administer(command: AdminCommand): Promise<void>;
  on<E extends keyof ClusterEvents>(event: E, listener: (...details: ClusterEvents[E]) => void): this;
  once<E extends keyof ClusterEvents>(event: E, listener: (...details: ClusterEvents[E]) => void): this;
  off<E extends keyof ClusterEvents>(event: E, listener: (...details: ClusterEvents[E]) => void): this;
  close(): Promise<void>;
}
