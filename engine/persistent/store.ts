import type { Field } from '../../api/operations.js';

/** Names the last commit in a copy. Two copies with the same stamp have the same content. */
export interface Stamp {
  generation: number;
  sequence: number;
  /** The ids of the last two commits, newest first, by which a caller learns what became of its own. */
  commits: string[];
}

export interface Page {
  entries: Uint8Array;
  next: Field;
}

/** What the library's callers read through. Samba's clients read their files by themselves. */
export interface ReadableStore extends PersistentStore {
  read(name: string, key: Uint8Array): Field;
  page(name: string, cursor: Uint8Array): Page;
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
  /** Takes the database whole from `pages`. If they fail, the old copy stays. */
  replace(name: string, stamp: Stamp, pages: AsyncIterable<Uint8Array>): Promise<void>;
  markSynced(generation: number): Promise<void>;
}
