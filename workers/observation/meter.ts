import { performance } from 'node:perf_hooks';
import { WAIT_BUCKETS, WAIT_BUCKETS_PER_DOUBLING } from '../../api/observations.js';
import { copyWords, DATABASE_ID_BYTES, Memory, Slice, wordsFor } from '../../engine/wire/frame.js';

// In 32-bit words. These four wrap, and come first in `totals` too.
export const enum Count {
  locks = 0,
  reads = 1,
  stores = 2,
  calls = 3,
  waitSumUs = 4,
  waits = 5,
}
export const COUNTS = Count.waits + WAIT_BUCKETS;
const WRAPPING_COUNTS = 4;
// The other counts are 64-bit words at their own index.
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
/** Each is [slot, since, shard and caller]. */
const HELD_AT = SAMPLES_AT + SAMPLES * SAMPLE_WORDS;
const HELD_WORDS = 3;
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
 * with plain stores, and reads no clock for a lock that it gets at once. The coordinator may so see an entry half
 * written, and checks what it shows.
 */
export class Meter {
  private readonly counts: Float64Array;
  private readonly memory: Memory;
  private readonly words: Int32Array;
  private samplesRead = 0;
  private readonly countsRead = new Float64Array(WRAPPING_COUNTS);
  private batchAtUs = -1;

  constructor(readonly buffer = new SharedArrayBuffer((HELD_AT + HELD_MAX * HELD_WORDS) * 4)) {
    this.counts = new Float64Array(buffer, 0, COUNTS);
    this.memory = new Memory(buffer);
    this.words = this.memory.words;
  }

  count(what: number): void {
    this.words[what]++;
  }

  /** The clock is read once for all the requests or answers of a batch. */
  nowUs(): number {
    if (this.batchAtUs < 0) this.batchAtUs = performance.now() * 1000;
    return this.batchAtUs;
  }

  endBatch(): void {
    this.batchAtUs = -1;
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
    this.setGap(Math.random() * 2 * words[STRIDE]);
  }

  private setGap(gap: number): void {
    this.words[GAP] = gap;
    this.words[GAP_LEFT] = gap;
  }

  waited(waitUs: number): void {
    const bucket = Math.ceil(Math.log2(Math.max(1, waitUs)) * WAIT_BUCKETS_PER_DOUBLING);
    this.counts[Count.waits + Math.min(bucket, WAIT_BUCKETS - 1)]++;
    this.counts[Count.waitSumUs] += waitUs;
  }

  /** `user` is the shard's index, and the caller's number above its 8 bits. */
  hold(position: number, slot: number, user: number): void {
    const { words } = this;
    words[Count.locks]++;
    if (position >= HELD_MAX) return;
    const at = HELD_AT + position * HELD_WORDS;
    words[at] = slot;
    words[at + 1] = words[NOW_MS];
    words[at + 2] = user;
    words[HELD_COUNT] = position + 1;
  }

  /** The last lock takes the place of the one that ends. */
  release(position: number, last: number): void {
    if (last >= HELD_MAX) return;
    if (position !== last) this.move(last, position);
    this.words[HELD_COUNT] = last;
  }

  private move(from: number, to: number): void {
    for (let i = HELD_AT; i < HELD_AT + HELD_WORDS; i++)
      this.words[i + to * HELD_WORDS] = this.words[i + from * HELD_WORDS];
  }

  // For the coordinator.

  set nowMs(timeMs: number) {
    this.words[NOW_MS] = timeMs;
  }

  /** By `Count`. It must be asked before a count can have wrapped. */
  totals(): Float64Array {
    const { countsRead, words } = this;
    countsRead.forEach((read, i) => {
      countsRead[i] += (words[i] - read) >>> 0;
    });
    const totals = this.counts.slice();
    totals.set(countsRead);
    return totals;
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
    if (words[GAP_LEFT] > 2 * words[STRIDE]) this.setGap(0);
    return samples;
  }

  held(): HeldEntry[] {
    const { words } = this;
    return Array.from({ length: words[HELD_COUNT] }, (_, position) => {
      const at = HELD_AT + position * HELD_WORDS;
      return { slot: words[at], sinceMs: words[at + 1], shard: words[at + 2] & 0xff, caller: words[at + 2] >> 8 };
    });
  }
}
