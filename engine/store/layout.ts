/**
 * A shard's table is two shared buffers, addressed in 32-bit words. Both are reserved whole, and the system backs
 * their pages as they are touched.
 *
 *   index:  header | buckets | slots     A slot is only ever reused as a slot, so a stale reader sees a slot.
 *   heap:   blocks of keys and values    A block is [size and flags][length in bytes][bytes].
 *
 * A slot is named by the index of its first word, and a block likewise. 0 means none.
 */

// These are const enums, which the compiler writes out as numbers. V8 loads and checks an exported constant at each use.

/** The index's header. */
export const enum IndexAt {
  bucketCount = 0,
  /** The generation that new fences carry. */
  generation = 1,
  buckets = 32,
}

/** Each further slot on a chain costs a cache miss. */
export const BUCKETS_PER_SLOT = 2;

export const enum Slot {
  // Words that every thread reads.
  lock = 0,
  /** Changes whenever the slot's key or value does, so that a reader without the lock can tell. */
  sequence = 1,
  chain = 2,
  hash = 3,
  keyBlock = 4,
  valueBlock = 5,
  /** The record's sequence number, which is also its last fence. Generation 0 means that the slot holds no copy. */
  rsnGeneration = 6,
  rsnCount = 7,
  // Words of the shard alone.
  partition = 8,
  queue = 9,
  /** Words from here on belong to the record protocol, and start as 0. */
  notes = 10,
  words = 16,
}

/** The lock word. A thread may take a record by itself only by swapping 0 for its session's id. */
export const enum Lock {
  holder = 0xff,
  /** The shard has a use for the record, and wants to hear of the unlock. */
  queued = 1 << 8,
  /** This node does not own the record. */
  away = 1 << 9,
  /** The value did not fit, and waits in the shard's own memory. */
  spilled = 1 << 10,
  /** The holder must leave its stores to the shard. */
  writesViaShard = 1 << 11,
  /** The table was wiped under the holder. The slot is freed when it lets go. */
  orphaned = 1 << 12,
  /** Other nodes have read-only copies, which must be revoked first. */
  lent = 1 << 13,
  /** The record is away, but this copy may be read. */
  borrowed = 1 << 14,
  /** Somebody watches the key, so stores go through the shard. It is the one flag under which a thread may still lock. */
  watched = 1 << 15,
  /** The record is of a replicated database and has been owned here. Only the shard locks and writes it. */
  replicated = 1 << 16,
  /** It is owned, and must not be used until its backups have it (invariant H2). */
  unbacked = 1 << 17,
}

export const SESSIONS_MAX = 254;
/** The record is in a TDB file, where Samba may change it. The table's value is only what it was given. */
export const EXTERNAL_HOLDER = 255;

/** From this count on, the shard grants every lock itself and asks for a new generation. */
export const RSN_COUNT_HIGH = 2 ** 30;
export const RSN_COUNT_MAX = 2 ** 31 - 1;

export const enum Block {
  length = 1,
  bytes = 2,
}

/** What a shard's two buffers can address. */
export const SHARD_MEMORY_BYTES_MAX = 2 * 1024 ** 3;

export interface TableMemory {
  index: SharedArrayBuffer;
  heap: SharedArrayBuffer;
  /** The first slot. */
  slotsAt: number;
  limitBytes: number;
}

const SMALLEST_ENTRY_BYTES = Slot.words * 4 + 16;
/** Reserved beyond the limit: for fragmentation, and for entries that a recovery or a handover must make. */
const HEADROOM = 1.75;

/** `reservedBytesMin` lets a small node be lmaster in a cluster of large ones. */
export function createTableMemory(limitBytes: number, reservedBytesMin = 0): TableMemory {
  const reservedBytes = Math.max(limitBytes * HEADROOM, reservedBytesMin);
  const slotCount = Math.ceil(reservedBytes / SMALLEST_ENTRY_BYTES / Slot.words) * Slot.words;
  const slotsAt = IndexAt.buckets + slotCount * BUCKETS_PER_SLOT;
  return {
    index: new SharedArrayBuffer((slotsAt + slotCount * Slot.words) * 4),
    heap: new SharedArrayBuffer(Math.ceil(reservedBytes / 8) * 8),
    slotsAt,
    limitBytes,
  };
}
