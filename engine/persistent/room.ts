import { MainzError } from '../../api/errors.js';
import { unpackFields } from '../../api/operations.js';
import type { Room } from './store.js';

const DISK_PAGE_BYTES = 4096;
const ENTRY_OVERHEAD_BYTES = 32;

/** About how much a file grows by these changes. Deletes count for nothing, since the reserve is theirs. */
export function bytesToStore(changes: Uint8Array): number {
  const fields = unpackFields(changes);
  let total = 0;
  for (let i = 0; i < fields.length; i += 2) {
    const value = fields[i + 1];
    if (value === undefined) continue;
    const bytes = 2 * (fields[i]?.length ?? 0) + value.length + ENTRY_OVERHEAD_BYTES;
    // A small entry shares a page that may be half empty, and a large one has whole pages to itself.
    total += bytes < DISK_PAGE_BYTES / 2 ? 2 * bytes : Math.ceil(bytes / DISK_PAGE_BYTES) * DISK_PAGE_BYTES;
  }
  return total;
}

/** A draft is a file of its own, and so cannot use the old file's free pages. */
export function usableBytes({ freeBytes, reserveBytes, reusableBytes }: Room, isForDraft: boolean): number {
  return Math.max(0, freeBytes - reserveBytes + (isForDraft ? 0 : reusableBytes));
}

export function isFull(error: unknown): error is MainzError {
  return error instanceof MainzError && error.code === 'FULL';
}
