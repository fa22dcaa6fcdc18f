import { Latencies } from '../latency.js';
import { total } from '../statistics.js';
import type { LoadRun } from './result.js';

const SLOT_MS = 100;
const SLOTS_PER_SECOND = 1000 / SLOT_MS;

export interface Summary extends Pick<LoadRun, 'latencyUs' | 'histogram' | 'timeline'> {
  /** An encoded histogram for each second. */
  seconds: string[];
}

/** Every latency of a run. They are summed up afterwards, as scanning a histogram would stall the generator. */
export class Samples {
  readonly #slots: Float32Array[] = [];
  /** How many failed in each slot, if any did. */
  readonly #failures = new Map<number, number>();
  #open = new Float32Array(1 << 15);
  #count = 0;

  record(completedAtMs: number, latencyUs: number, succeeded: boolean): void {
    while (completedAtMs >= (this.#slots.length + 1) * SLOT_MS) {
      this.#slots.push(this.#open.slice(0, this.#count));
      this.#count = 0;
    }
    if (this.#count === this.#open.length) {
      const full = this.#open;
      this.#open = new Float32Array(2 * full.length);
      this.#open.set(full);
    }
    this.#open[this.#count++] = latencyUs;
    if (!succeeded) this.#failures.set(this.#slots.length, this.#failuresIn(this.#slots.length) + 1);
  }

  #failuresIn(slot: number): number {
    return this.#failures.get(slot) ?? 0;
  }

  /** `unsentUs` go into the percentiles and the last second, but not the timeline, as they never completed. */
  summary(durationMs: number, unsentUs: Iterable<number>): Summary {
    const slots = [...this.#slots, this.#open.slice(0, this.#count)];
    const successes = slots.map((slot, index) => slot.length - this.#failuresIn(index));
    // The last replies come just after the end, and would look like a drop in the rate.
    if (slots.length > 1 && this.#slots.length === Math.ceil(durationMs / SLOT_MS)) {
      slots.push(Float32Array.from(slots.splice(-2).flatMap((slot) => [...slot])));
      successes.push(total(successes.splice(-2)));
    }
    const all = new Latencies();
    const seconds: string[] = [];
    for (let first = 0; first < slots.length; first += SLOTS_PER_SECOND) {
      const second = new Latencies();
      for (const slot of slots.slice(first, first + SLOTS_PER_SECOND)) slot.forEach((us) => second.recordUs(us));
      if (first + SLOTS_PER_SECOND >= slots.length) for (const us of unsentUs) second.recordUs(us);
      seconds.push(second.encode());
      all.add(second);
    }
    const [p50, p90, p99, p999, p9999, max] = [50, 90, 99, 99.9, 99.99, 100].map((at) => all.percentileUs(at));
    const timeline = slots.map((slot, index) => {
      slot.sort();
      const [p50Us, p99Us, maxUs] = [0.5, 0.99, 1].map((fraction) =>
        slot.length === 0 ? null : Math.round(slot[Math.ceil(fraction * slot.length) - 1] * 10) / 10,
      );
      return { atMs: index * SLOT_MS, perSecond: successes[index] * SLOTS_PER_SECOND, p50Us, p99Us, maxUs };
    });
    return { latencyUs: { p50, p90, p99, p999, p9999, max }, histogram: all.encode(), timeline, seconds };
  }
}
