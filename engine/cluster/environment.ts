import { z } from 'zod';
import type { ClusterEvent } from '../../api/backend.js';
import type { MainzError } from '../../api/errors.js';
import type { Roster } from '../records/routes.js';
import type { BackupsReport, Message, MessageOf, Sender } from './messages.js';
import { generationSchema, textSchema, type View, viewSchema } from './view.js';

/** What a node must still know after a crash. */
export const memorySchema = z.object({
  promised: generationSchema,
  promisedTo: textSchema,
  accepted: viewSchema,
  /** The lease that it granted, so that a restart with a shorter one still waits the old one out. */
  leaseMs: z.number().min(1),
});
export type ClusterMemory = z.infer<typeof memorySchema>;

export interface LockHold {
  sinceMs: number;
  /** The lock is surely still this node's until then, give or take `ClusterLock.delayMs`. */
  untilMs: number;
  /** The last generation recorded in the lock. A lock that cannot store one starts each hold with 0. */
  generation: number;
}

/** Something outside the cluster that at most one node holds. It arbitrates in the place of a majority. */
export interface ClusterLock {
  /** For messages. */
  readonly description: string;
  /** Why it cannot be asked, while that lasts. */
  readonly trouble?: string | undefined;
  /** How long a node may go on believing that it holds a lock that another has taken. */
  readonly delayMs: number;
  /** False if `record` keeps nothing for the next holder. */
  readonly keepsGeneration: boolean;
  /** The same object for as long as one hold lasts. */
  readonly hold: LockHold | undefined;
  /** Starts an attempt, unless one is under way or the lock is held. */
  tryAcquire(): void;
  /** Starts to store the generation in the lock; `hold.generation` shows when it is there. Repeats are harmless. */
  record(generation: number): void;
}

export interface MembershipOptions {
  name: string;
  /** Random, and new at each start. */
  incarnation: string;
  address: string;
  /** The address that it advertises to routed clients. */
  gateway?: string | null;
  shards: number;
  leaseMs: number;
  protocolMinor: number;
  founders: readonly (string | null)[];
  /** Asks to be added if the cluster does not list it. */
  joining: boolean;
  wantedId?: number;
  /** If false, it takes no part in a founding. */
  founding: boolean;
  /** It has no peer port, so it cannot have granted anyone a lease. */
  alone: boolean;
  /** `remember` writes to a disk. */
  durable: boolean;
  remembered: ClusterMemory | undefined;
  lock: ClusterLock | undefined;
  force: boolean;
}

/** The clock, the network, the disk and the node's other threads, as the cluster protocol sees them. */
export interface MembershipEnvironment {
  now(): number;
  /** The calendar time. It only sets a floor for generations; nothing waits for it. */
  wallClockMs(): number;
  random(): number;
  /** Best effort. The receiver's incarnations must get and send their messages in the order of their runs. */
  send(name: string, message: Message): void;
  /** Calls `onSaved` once it is on disk, however long that takes. There is one such write at a time. */
  remember(memory: ClusterMemory, onSaved: () => void): void;
  /** When the slowest shard last ran, or undefined until all have started. */
  shardsRanAtMs(): number | undefined;
  /** When a persistent database's write began that is not finished, if there is one. */
  diskBusySinceMs(): number | undefined;
  setLease(endsAtMs: number): void;
  /** Every lock that this node has granted is lost. */
  loseLocks(): void;
  /** How many it owns that have a value. It takes time. */
  countRecords(): number;
  /** How many of those are replicated, and have all the backups that they can have. */
  countBackedUpRecords?(): number;
  backups?(): BackupsReport;
  /** The shards drop all their records before they install another generation. */
  discardRecords(): void;
  /** Once every shard has, the environment calls `Membership.installed`. */
  install(roster: Roster, view: View): void;
  /** Rises while records leave this node. */
  recordsSent(): number;
  onNote?(from: number, data: string): void;
  onAddresses?(from: Sender, message: MessageOf<'addresses' | 'connections'>): void;
  onObservation?(from: Sender, message: MessageOf<'inquiry' | 'findings'>): void;
  /** The node may still have public addresses that others have been given, and so must not hold a lease. */
  withholdsLease?(): boolean;
  /** A seat that a command takes away keeps its lease while this holds. `Membership.setDraining` follows each change. */
  mayHaveClientLocks?(): boolean;
  emit(event: ClusterEvent): void;
  log(level: 'info' | 'warn', message: string, fields?: object): void;
  /** The node cannot go on. */
  fail(error: MainzError): void;
}
