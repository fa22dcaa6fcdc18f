import { Slot } from '../store/layout.js';

/** What the record protocol notes in each slot, by word. */
export const enum Note {
  /** The generation in which `tailAndAnchor` was set. It means nothing in another. */
  listedIn = Slot.notes,
  /** Lmaster, as two halves: the last node to ask for the record, and a node that has had it in this generation. */
  tailAndAnchor = Slot.notes + 1,
  /** Bits of `Mark`. */
  marks = Slot.notes + 2,
  /** When the record last left, in milliseconds. While it is owned and empty: its count at the vacuum's last visit. */
  stamp = Slot.notes + 3,
  /** Lmaster, during a recovery: the highest RSN reported so far. */
  bestGeneration = Slot.notes + 4,
  bestCount = Slot.notes + 5,
  /** Owner, outside a recovery, as hints: the run of other nodes' reads, and the last caller with its run of calls. */
  readRun = bestGeneration,
  callRun = bestCount,
}

export const enum Mark {
  /** The node that this one last sent the record to. */
  sentTo = 0xffff,
  /** It was sent in this generation, so a frame that follows it arrives after it. */
  trail = 1 << 16,
  vacuumListed = 1 << 17,
  /** During a recovery: the flags of the best report. */
  bestOwned = 1 << 18,
  bestIntact = 1 << 19,
  /** How many arrivals are left before the record may linger again, after it lingered for nothing. */
  coolingShift = 20,
  cooling = 0xf << coolingShift,
  /** A stale copy whose value has been evicted. */
  hollow = 1 << 24,
  /** It has been lent or borrowed since this node last asked for it. Lingering would keep it from being lent again. */
  delegated = 1 << 25,
  /** Its lmaster made it for itself in this generation, and has neither passed it on nor lent it. So it has no other copy. */
  unshared = 1 << 26,
  /** Owner of a replicated record: a backup had no room for it. It is served all the same, and tried again. */
  lacksBackup = 1 << 27,
}
