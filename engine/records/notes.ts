import { NOTES } from '../store/layout.js';

// What the record protocol notes in each slot, by word.
/** The generation in which `TAIL_AND_ANCHOR` was set. It means nothing in another. */
export const LISTED_IN = NOTES;
/** Lmaster, as two halves: the last node to ask for the record, and a node that has had it in this generation. */
export const TAIL_AND_ANCHOR = NOTES + 1;
/** The lower half is the node that this one last sent the record to; the upper half holds the marks below. */
export const MARKS = NOTES + 2;
/** When the record last left, in milliseconds. While it is owned and empty: its count at the vacuum's last visit. */
export const STAMP = NOTES + 3;
/** Lmaster, during a recovery: the highest RSN reported so far. */
export const BEST_GENERATION = NOTES + 4;
export const BEST_COUNT = NOTES + 5;

/** Owner, outside a recovery, as hints: the run of other nodes' reads, and the last caller with its run of calls. */
export const READ_RUN = BEST_GENERATION;
export const CALL_RUN = BEST_COUNT;

export const SENT_TO = 0xffff;
/** It was sent in this generation, so a frame that follows it arrives after it. */
export const TRAIL = 1 << 16;
export const VACUUM_LISTED = 1 << 17;
/** During a recovery: the flags of the best report. */
export const BEST_OWNED = 1 << 18;
export const BEST_INTACT = 1 << 19;
/** A stale copy whose value has been evicted. */
export const HOLLOW = 1 << 24;
/** How many arrivals are left before the record may linger again, after it lingered for nothing. */
export const COOLING_SHIFT = 20;
export const COOLING = 0xf << COOLING_SHIFT;
/** It has been lent or borrowed since this node last asked for it. Lingering would keep it from being lent again. */
export const SHARED = 1 << 25;
