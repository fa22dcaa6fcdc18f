import type { Field } from '../../api/operations.js';

/** Names the last commit in a copy. Two copies with the same stamp have the same content. */
export interface Stamp {
  generation: number;
  sequence: number;
  /** The ids of the last two commits, newest first, by which a caller learns what became of its own. */
  commits: string[];
}

export const NO_STAMP: Stamp = { generation: 0, sequence: 0, commits: [] };

/**
 * A node's copies of the persistent databases. Entries and changes are packed fields, a key and a value in turn; a
 * change without a value deletes. One write is under way at a time. Each is atomic, and on disk when it resolves.
 */
export interface PersistentStore {
  /** The last generation in which all these copies were brought up to date, or 0 if that cannot be vouched for. */
  readonly syncedIn: number;
  readonly stamps: ReadonlyMap<string, Stamp>;
  read(name: string, key: Uint8Array): Field;
  /** The first cursor is empty, and the last page has no next. */
  page(name: string, cursor: Uint8Array): { entries: Uint8Array; next: Field };
  apply(name: string, stamp: Stamp, changes: Uint8Array): Promise<void>;
  /** Takes the database whole from `pages`. If they fail, the old copy stays. */
  replace(name: string, stamp: Stamp, pages: AsyncIterable<Uint8Array>): Promise<void>;
  markSynced(generation: number): Promise<void>;
}
