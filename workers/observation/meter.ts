import { WAIT_BUCKETS, WAIT_BUCKETS_PER_DOUBLING } from '../../api/observations.js';
import { copyWords, DATABASE_ID_BYTES, Memory, Slice, wordsFor } from '../../engine/wire/frame.js';

// In 64-bit words.
export const Count = { locks: 0, reads: 1, stores: 2, calls: 3, waitSumUs: 4, waits: 5 } as const;
export const COUNTS = Count.waits + WAIT_BUCKETS;
// In 32-bit words.
const NOW_MS = 2 * COUNTS;
const STRIDE = NOW_MS + 1;
const SAMPLE_COUNT = NOW_MS + 2;
const HELD_COUNT = NOW_MS + 3;
/** The calls that the next sample is to stand for, and how many of them are still to come, each less 1. */
const GAP = NOW_MS + 4;
const GAP_LEFT = NOW_MS + 5;
/** Each is [weight, length, key]. */
const SAMPLES_AT = NOW_MS + 6;
const SAMPLES = 256;
export const SHOWN_KEY_BYTES = 200;
/** One word more than is shown, so that a reader can tell that the key goes on. */
export const KEPT_KEY_BYTES = DATABASE_ID_BYTES + SHOWN_KEY_BYTES + 4;
const SAMPLE_WORDS = 2 + wordsFor(KEPT_KEY_BYTES);
/** Each is [shard, slot, since, caller]. */
const HELD_AT = SAMPLES_AT + SAMPLES * SAMPLE_WORDS;
const HELD_WORDS = 4;
const HELD_MAX = 65_536;
const SAMPLES_PER_STRIDE = 64;

export interface HeldEntry {
  shard: number;
  slot: number;
  sinceMs: number;
  caller: number;
}

/**
 * What one session is doing, in shared memory, so that it can be seen while that thread is blocked. The session writes
 * with plain stores and reads no clock. The coordinator may so see an entry half written, and checks what it shows.
 */
export class Meter {
  readonly counts: Float64Array;
  private readonly memory: Memory;
  private readonly words: Int32Array;
  private samplesRead = 0;

  constructor(readonly buffer = new SharedArrayBuffer((HELD_AT + HELD_MAX * HELD_WORDS) * 4)) {
    this.counts = new Float64Array(buffer, 0, COUNTS);
    this.memory = new Memory(buffer);
    this.words = this.memory.words;
  }

  use(key: Slice): void {
    if (--this.words[GAP_LEFT] < 0) this.sample(key);
  }

  /** The gaps are random, or a loop over some keys could be seen at one of them only. A burst widens them. */
  private sample(key: Slice): void {
    const { words } = this;
    const at = SAMPLES_AT + (words[SAMPLE_COUNT] & (SAMPLES - 1)) * SAMPLE_WORDS;
    words[at] = words[GAP] + 1;
    words[at + 1] = Math.min(key.length, KEPT_KEY_BYTES);
    copyWords(key.memory.words, key.at, words, at + 2, wordsFor(words[at + 1]));
    if (++words[SAMPLE_COUNT] % SAMPLES_PER_STRIDE === 0) words[STRIDE] = Math.min(2 * words[STRIDE] + 1, 2 ** 13);
    words[GAP_LEFT] = words[GAP] = Math.random() * 2 * words[STRIDE];
  }

  waited(waitUs: number): void {
    const bucket = Math.ceil(Math.log2(Math.max(1, waitUs)) * WAIT_BUCKETS_PER_DOUBLING);
    this.counts[Count.waits + Math.min(bucket, WAIT_BUCKETS - 1)]++;
    this.counts[Count.waitSumUs] += waitUs;
  }

  hold(position: number, shard: number, slot: number, caller: number): void {
    const { words } = this;
    this.counts[Count.locks]++;
    if (position >= HELD_MAX) return;
    const at = HELD_AT + position * HELD_WORDS;
    words[at] = shard;
    words[at + 1] = slot;
    words[at + 2] = words[NOW_MS];
    words[at + 3] = caller;
    words[HELD_COUNT] = position + 1;
  }

  /** The last lock takes the place of the one that ends. */
  release(position: number, last: number): void {
    const { words } = this;
    if (last >= HELD_MAX) return;
    if (position !== last)
      copyWords(words, HELD_AT + last * HELD_WORDS, words, HELD_AT + position * HELD_WORDS, HELD_WORDS);
    words[HELD_COUNT] = last;
  }

  // For the coordinator.

  set nowMs(timeMs: number) {
    this.words[NOW_MS] = timeMs;
  }

  /** The samples since the last call, each with the number of calls that it stands for. They are lent. */
  takeSamples(): { key: Slice; weight: number }[] {
    const { words, memory } = this;
    const end = words[SAMPLE_COUNT];
    const samples = Array.from({ length: Math.min(SAMPLES, (end - this.samplesRead) | 0) }, (_, age) => {
      const at = SAMPLES_AT + ((end - 1 - age) & (SAMPLES - 1)) * SAMPLE_WORDS;
      return { key: new Slice().set(memory, at + 2, words[at + 1]), weight: words[at] };
    });
    this.samplesRead = end;
    words[STRIDE] = samples.reduce((sum, { weight }) => sum + weight, 0) / SAMPLES_PER_STRIDE;
    // A gap from the end of a burst would hide a quiet thread for long.
    if (words[GAP_LEFT] > 2 * words[STRIDE]) words[GAP_LEFT] = words[GAP] = 0;
    return samples;
  }

  held(): HeldEntry[] {
    const { words } = this;
    return Array.from({ length: words[HELD_COUNT] }, (_, position) => {
      const at = HELD_AT + position * HELD_WORDS;
      return { shard: words[at], slot: words[at + 1], sinceMs: words[at + 2], caller: words[at + 3] };
    });
  }
}
