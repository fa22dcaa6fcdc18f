/**
 * A shard's table is two shared buffers, addressed in 32-bit words. Both are reserved whole, and the system backs
 * their pages as they are touched.
 *
 *   index:  header | buckets | slots     A slot is only ever reused as a slot, so a stale reader sees a slot.
 *   heap:   blocks of keys and values    A block is [size and flags][length in bytes][bytes].
 *
 * A slot is named by the index of its first word, and a block likewise. 0 means none.
 */

// The index's header.
export const BUCKET_COUNT = 0;
/** The generation that new fences carry. */
export const GENERATION = 1;
export const BUCKETS = 32;
/** Each further slot on a chain costs a cache miss. */
export const BUCKETS_PER_SLOT = 2;

// A slot: words that every thread reads.
export const LOCK = 0;
/** Changes whenever the slot's key or value does, so that a reader without the lock can tell. */
export const SEQUENCE = 1;
export const CHAIN = 2;
export const HASH = 3;
export const KEY_BLOCK = 4;
export const VALUE_BLOCK = 5;
/** The record's sequence number, which is also its last fence. Generation 0 means that the slot holds no copy. */
export const RSN_GENERATION = 6;
export const RSN_COUNT = 7;
// A slot: words of the shard alone.
export const PARTITION = 8;
export const QUEUE = 9;
/** Words from here on belong to the record protocol, and start as 0. */
export const NOTES = 10;
export const SLOT_WORDS = 16;

// The lock word. A thread may take a record by itself only by swapping 0 for its session's id.
export const HOLDER = 0xff;
export const SESSIONS_MAX = 254;
/** The record is in a TDB file, where Samba may change it. The table's value is only what it was given. */
export const EXTERNAL_HOLDER = 255;
/** The shard has a use for the record, and wants to hear of the unlock. */
export const QUEUED = 1 << 8;
/** This node does not own the record. */
export const AWAY = 1 << 9;
/** The value did not fit, and waits in the shard's own memory. */
export const SPILLED = 1 << 10;
/** The holder must leave its stores to the shard. */
export const WRITES_VIA_SHARD = 1 << 11;
/** The table was wiped under the holder. The slot is freed when it lets go. */
export const ORPHANED = 1 << 12;
/** Other nodes have read-only copies, which must be revoked first. */
export const LENT = 1 << 13;
/** The record is away, but this copy may be read. */
export const BORROWED = 1 << 14;
/** Somebody watches the key, so stores go through the shard. It is the one flag under which a thread may still lock. */
export const WATCHED = 1 << 15;

/** From this count on, the shard grants every lock itself and asks for a new generation. */
export const RSN_COUNT_HIGH = 2 ** 30;
export const RSN_COUNT_MAX = 2 ** 31 - 1;

// A block.
export const BLOCK_LENGTH = 1;
export const BLOCK_BYTES = 2;

/** What a shard's two buffers can address. */
export const SHARD_MEMORY_BYTES_MAX = 2 * 1024 ** 3;

export interface TableMemory {
  index: SharedArrayBuffer;
  heap: SharedArrayBuffer;
  /** The first slot. */
  slotsAt: number;
  limitBytes: number;
}

const SMALLEST_ENTRY_BYTES = SLOT_WORDS * 4 + 16;
/** Reserved beyond the limit: for fragmentation, and for entries that a recovery or a handover must make. */
const HEADROOM = 1.75;

/** `reservedBytesMin` lets a small node be lmaster in a cluster of large ones. */
export function createTableMemory(limitBytes: number, reservedBytesMin = 0): TableMemory {
  const reservedBytes = Math.max(limitBytes * HEADROOM, reservedBytesMin);
  const slotCount = Math.ceil(reservedBytes / SMALLEST_ENTRY_BYTES / SLOT_WORDS) * SLOT_WORDS;
  const slotsAt = BUCKETS + slotCount * BUCKETS_PER_SLOT;
  return {
    index: new SharedArrayBuffer((slotsAt + slotCount * SLOT_WORDS) * 4),
    heap: new SharedArrayBuffer(Math.ceil(reservedBytes / 8) * 8),
    slotsAt,
    limitBytes,
  };
}
