import { MalformedFrameError } from '../wire/frame.js';

/**
 * The frames between shards. Each has a record's key unless it says otherwise; "rsn" is words b and c. A link lasts
 * for one generation, so that is the generation of every frame on it.
 */
export const Peer = {
  /** Asker → lmaster: put me in the queue. */
  request: 1,
  /** Lmaster → the last node in the queue: `node` comes after you. */
  forward: 2,
  /** Owner → the next owner: rsn and value. */
  grant: 3,
  /** Asker → lmaster: I want it only if nobody holds it or waits for it. */
  try: 4,
  /** Seeks the owner for the try of `node`. a: the last node in the queue. */
  probe: 5,
  /** To the lmaster: the probe has ended, with `Flag.moved` if the asker got the record. */
  probed: 6,
  /** Lmaster → asker: the try failed, or with `Flag.full` there is no room to note the record. */
  refuse: 7,
  /** Seeks the owner for `node`. a: the read's id, b: hops so far, c: a node that it has visited. */
  read: 8,
  /** No key. a: the read's id; the value. */
  readReply: 9,
  /** Owner → any node: please ask for this record. */
  offer: 10,
  /** Lmaster → all: drop your copy unless it is newer than rsn. */
  purge: 11,
  purged: 12,
  /** Recovery, to the lmaster: I have a copy with this rsn. */
  report: 13,
  /** Recovery, to the lmaster: the value is a piece of this record. */
  piece: 14,
  /** No key. I have sent all my reports and pieces. */
  reported: 15,
  /** Recovery, from the lmaster: you own it now; with `Flag.rebuilt`, with this value. */
  promote: 16,
  /** No key. As lmaster I take requests from now on. */
  open: 17,
  /** No key. a: an id. Answered with `flushed`, which shows that all before it has arrived. */
  flush: 18,
  flushed: 19,
  /** No key. Shows that the link works. */
  keepAlive: 20,
} as const;

export const Flag = {
  /** grant, refuse: this answers a try. */
  tried: 1,
  /** grant: the record did not exist. */
  created: 2,
  /** refuse */
  full: 2,
  /** request, try, and their refusal: the lmaster may go past its memory limit. */
  forced: 4,
  /** probed */
  moved: 1,
  /** read, probe: for the lmaster to send to the last node in the queue. */
  toTail: 1,
  /** read, probe: for the lmaster to send to a node that has had the record. */
  toAnchor: 2,
  /** report: the sender owns the record. */
  owned: 1,
  /** report: the sender passed it to a node that is still there, so no later value can have been lost. */
  intact: 2,
  /** promote */
  rebuilt: 1,
} as const;

/** For what a peer must keep to. A breach closes the link. */
export function expect(condition: boolean, what: string): asserts condition {
  if (!condition) throw new MalformedFrameError(what);
}
