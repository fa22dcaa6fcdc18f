import type { TableMemory } from '../../engine/store/layout.js';
import { SPARE_CLASSES } from '../../engine/store/size-classes.js';
import { createRing } from './ring.js';

/** A session is one thread's use of a node. These are its frames to a shard. Word a is the request's id. */
export const enum SessionAsk {
  /** Answered with `granted`. b: the caller's number, for whoever looks at the queue. */
  lock = 1,
  /** Lock, store the value or delete, and unlock. */
  put = 2,
  fetch = 3,
  /** Unless request a has had its answer, it fails with `TIMEOUT`. */
  cancel = 4,
  /** No answer. b: a slot that the thread has unlocked and the shard was watching. */
  released = 5,
  /** For a held lock. b: slot, c: its lock epoch. It waits out a lapse of the lease, and without flags does only that. */
  write = 6,
  /** b: 1 if the thread supplies pieces in each recovery, else 0. */
  supplies = 7,
  /** No answer. c: the generation that asked. */
  piece = 8,
  supplied = 9,
  /** b: one of `Operation`, c: the tag of the lock on whose behalf it is done, or 0. `node`: the caller's number. */
  perform = 10,
  /** No answer. c: the tag of a lock that has ended. */
  disown = 11,
  /** b: one of `Topic`, c: the subscription's number. */
  subscribe = 12,
  /** No answer. */
  unsubscribe = 13,
  /** No answer. A client's connection has ended. c: the first word of its holds' tokens. */
  orphan = 14,
}

/** `lone`: the thread has no other request open. */
export const enum SessionAskFlag {
  impatient = 1,
  store = 2,
  unlock = 4,
  lone = 8,
  peek = 16,
  /** The lock is for a delete, so it needs no room for the value, and may come without it. */
  deletes = 32,
  /** cancel: a call that has left the node is answered only once its outcome is known. Another cancel may follow. */
  patient = 64,
}

/** A shard's frames to a session. */
export const enum SessionAnswer {
  /** b: slot, c: lock epoch. */
  granted = 1,
  /** With the value, for a fetch. */
  done = 2,
  /** b: the index of the error code, c: bits of `Trait`. The value, if any, is the message. */
  failed = 3,
  /** No id. c: the generation. */
  wantPieces = 4,
  /** a: a subscription's number, b: the notice's. */
  notice = 5,
}

const RING_BYTES = 256 * 1024;

/** What one session and one shard share. */
export interface ChannelMemory {
  toShard: SharedArrayBuffer;
  toSession: SharedArrayBuffer;
  spares: SharedArrayBuffer;
}

export function createChannelMemory(ringBytes = RING_BYTES): ChannelMemory {
  return {
    toShard: createRing(ringBytes),
    toSession: createRing(ringBytes),
    spares: new SharedArrayBuffer(SPARE_CLASSES * 4),
  };
}

/** All that a thread needs to use a node. */
export interface SessionMemory {
  id: number;
  /** Random, as a session's id is used again while the entries of its last user may still be on their way out. */
  firstTag: number;
  hashSecret: readonly [number, number];
  lease: SharedArrayBuffer;
  bell: SharedArrayBuffer;
  /** Undefined on a node without metrics. */
  meter: SharedArrayBuffer | undefined;
  shards: { table: TableMemory; bell: SharedArrayBuffer; channel: ChannelMemory }[];
}
