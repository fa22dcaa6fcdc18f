import { crc32 } from 'node:zlib';
import type * as Lmdb from 'lmdb';
import { packFields, unpackFields } from '../../api/operations.js';

export type Database = Lmdb.RootDatabase<Buffer, Buffer>;
export type Write = [key: Buffer, value: Buffer | undefined];

/** The log has every key that changed after the commit `start`. */
export interface LogState {
  start: number;
  bytes: number;
}

const LOG_BYTES_MIN = 256 * 1024;
const LOG_BYTES_MAX = 16 * 1024 * 1024;
const DATABASE_BYTES_PER_LOG_BYTE = 16;
/** Old entries go a few pages at a time, so that most commits leave that end of the tree alone. */
const TRIM_BYTES = 8192;
const TRIM_ENTRIES_MAX = 4096;
const ANSWER_BYTES = 256 * 1024;
const ENTRY_HEADER_BYTES = 12;
/** Its key, and LMDB's own. */
const ENTRY_OVERHEAD_BYTES = 20;
const END_KEY = Buffer.of(2);

function keyOf(sequence: number): Buffer {
  const key = Buffer.alloc(9, 1);
  key.writeDoubleBE(sequence, 1);
  return key;
}

/**
 * The keys that a copy's recent commits changed, in its own file and its own transactions. It has no values, so it is
 * small, and a delete frees its room at once.
 */
export class KeyLog {
  constructor(
    private readonly db: Database,
    private readonly usedBytes: () => number,
  ) {}

  private entriesAfter(sequence: number): Iterable<{ key: Buffer; value: Buffer }> {
    return this.db.getRange({ start: keyOf(sequence + 1), end: END_KEY });
  }

  /** A damaged entry only costs a whole copy. */
  keysAfter({ start }: LogState, sequence: number, last: number): { keys: Uint8Array[]; through: number } | undefined {
    if (sequence < start || sequence > last) return undefined;
    const lists: Uint8Array[][] = [];
    let through = sequence;
    let bytes = 0;
    for (const { key, value } of this.entriesAfter(sequence)) {
      bytes += value.length;
      if (bytes > ANSWER_BYTES && lists.length > 0) break;
      const isSound = value.length >= ENTRY_HEADER_BYTES && crc32(value.subarray(4)) === value.readUInt32LE();
      if (!isSound || value.readDoubleLE(4) > through) return undefined;
      lists.push(unpackFields(value.subarray(ENTRY_HEADER_BYTES)) as Uint8Array[]);
      through = key.readDoubleBE(1);
    }
    return through === sequence && sequence < last ? undefined : { keys: lists.flat(), through };
  }

  /** Adds the writes that log the commits after `from` and up to `to`. */
  append(state: LogState, from: number, to: number, keys: Uint8Array[], writes: Write[]): LogState {
    const entry = Buffer.concat([Buffer.alloc(ENTRY_HEADER_BYTES), packFields(keys)]);
    entry.writeDoubleLE(from, 4);
    entry.writeUInt32LE(crc32(entry.subarray(4)));
    const entryBytes = entry.length + ENTRY_OVERHEAD_BYTES;
    let { start, bytes } = state;
    const budget = bytes + entryBytes <= LOG_BYTES_MIN ? LOG_BYTES_MIN : this.budget();
    if (entryBytes > budget) return { start: to, bytes };
    writes.push([keyOf(to), entry]);
    bytes += entryBytes;
    if (bytes <= budget) return { start, bytes };
    let count = 0;
    for (const { key, value } of this.entriesAfter(0)) {
      if (bytes <= budget - TRIM_BYTES || ++count > TRIM_ENTRIES_MAX) break;
      writes.push([key, undefined]);
      bytes -= value.length + ENTRY_OVERHEAD_BYTES;
      start = Math.max(start, key.readDoubleBE(1));
    }
    return { start, bytes };
  }

  /** Adds the writes that start the log anew at `sequence`. Earlier entries go as others come. */
  restart({ bytes }: LogState, sequence: number, writes: Write[]): LogState {
    for (const { key, value } of this.entriesAfter(sequence)) {
      writes.push([key, undefined]);
      bytes -= value.length + ENTRY_OVERHEAD_BYTES;
    }
    return { start: sequence, bytes };
  }

  private budget(): number {
    return Math.min(LOG_BYTES_MAX, Math.max(LOG_BYTES_MIN, this.usedBytes() / DATABASE_BYTES_PER_LOG_BYTE));
  }
}
