import type { Field } from '../../api/operations.js';

/** Names the last commit in a copy. Two copies with the same stamp have the same content. */
export interface Stamp {
  generation: number;
  sequence: number;
  /** The ids of the last two commits, newest first, by which a caller learns what became of its own. */
  commits: string[];
  /** The sequencer's run. A cluster that goes on from a restored directory may use a generation a second time. */
  runId?: number;
  /** The sequence of the last restore, by which a traversal sees that one has overtaken it. */
  restoredAt?: number;
}

export type Span = [generation: number, sequence: number, runId: number];

/** A copy's last commit, and the way to it. */
export interface Head {
  stamp: Stamp;
  /** The latest generations that had commits, oldest first, each with the first sequence known to be of it. */
  spans: Span[];
}

export interface Page {
  entries: Uint8Array;
  next: Field;
}

export const NO_STAMP: Stamp = { generation: 0, sequence: 0, commits: [] };

/**
 * A node's copies of the persistent databases. Entries and changes are packed fields, a key and a value in turn; a
 * change without a value deletes. One write is under way at a time. Each is atomic, and on disk when it resolves.
 */
export interface PersistentStore {
  /** The last generation in which all these copies were brought up to date, or 0. */
  readonly syncedIn: number;
  /** The databases that were here then, and whose files have gone since. */
  readonly missing: readonly string[];
  readonly stamps: ReadonlyMap<string, Stamp>;
  /** Something else may write these files between two runs, so `syncedIn` does not show which copy is newer. */
  readonly ranksByStamp?: boolean;
  /** The first cursor is empty, and the last page has no next. */
  pageForPeer(name: string, cursor: Uint8Array): Promise<Page>;
  apply(name: string, stamp: Stamp, changes: Uint8Array): Promise<void>;
  markSynced(generation: number): Promise<void>;
}

/** A store without a log, as Samba's is. */
export interface PlainStore extends PersistentStore {
  /** Takes the database whole from `pages`. If they fail, the old copy stays. */
  replace(name: string, stamp: Stamp, pages: AsyncIterable<Uint8Array>): Promise<void>;
}

/** A new copy that is written beside the old one. A crash leaves nothing of it. */
export interface Draft {
  write(changes: Uint8Array): Promise<void>;
  /** Takes the old copy's place. With `keepsOld`, it resolves with where that has been put. */
  finish(head: Head, keepsOld: boolean): Promise<string | undefined>;
  discard(): Promise<void>;
}

export interface Room {
  freeBytes: number;
  /** How much of that is kept for the node's own files and for deletes. */
  reserveBytes: number;
  /** Inside one database's file. */
  reusableBytes: number;
  /** Another open file would take from what the node keeps for its own work. */
  lacksDescriptors?: boolean;
}

/** What a node has seen of the others. It only adds to what the members can tell, so it is saved without a sync. */
export interface Notes {
  /** For each database, the last commit that reached a majority of the voters. */
  readonly acknowledged: Map<string, Stamp>;
  /** The highest `syncedIn` of each node. */
  readonly syncedIn: Map<number, number>;
  save(): void;
}

/**
 * The library's store, which also logs the keys of its recent commits. Samba's clients read their files by themselves.
 * The synchronous reads of one turn see one state of a copy. A write that rejects with `FULL` has changed nothing.
 */
export interface LoggedStore extends PersistentStore {
  /** Commits may have gone past this node since `syncedIn`. `markSynced` ends that. */
  readonly isBehind: boolean;
  /** So little room is left that even a small commit should ask first. */
  readonly isTight: boolean;
  /** Random, and not 0. */
  readonly runId: number;
  readonly notes: Notes;
  /** How much one answer to a peer carries, and how much missed data is gathered in memory. */
  readonly bounds: { pageBytes: number; patchBytes: number };
  read(name: string, key: Uint8Array): Field;
  page(name: string, cursor: Uint8Array): Page;
  headOf(name: string): Head;
  /** What a new copy would take. */
  usedBytes(name: string): number;
  /** At least the keys that changed after `sequence` and up to `through`, or nothing if the log starts later. */
  keysAfter(name: string, sequence: number): { keys: Uint8Array[]; through: number } | undefined;
  /** Takes a copy to `head` in one write. With `isRewind`, that undoes commits of its own. */
  patch(name: string, head: Head, changes: Uint8Array, isRewind: boolean): Promise<void>;
  startDraft(name: string): Promise<Draft>;
  /** Needs no room. */
  markBehind(): Promise<void>;
  room(name: string): Promise<Room>;
}

export function isLogged(store: PersistentStore | undefined): store is LoggedStore {
  return store !== undefined && 'keysAfter' in store;
}

export function isSameStamp(a: Stamp, b: Stamp): boolean {
  return a.generation === b.generation && a.sequence === b.sequence && isSameRun(a.runId, b.runId);
}

/** Commits of protocol 1.0 have no run, or 0. */
export function isSameRun(a: number | undefined, b: number | undefined): boolean {
  return !a || !b || a === b;
}
