import * as hdr from 'hdr-histogram-js';

/** Waits, to three significant digits. */
export class Latencies {
  readonly #nanoseconds: hdr.Histogram;

  /** `encoded` comes from `encode`, in another thread or process. */
  constructor(encoded?: string) {
    this.#nanoseconds =
      encoded === undefined
        ? hdr.build({ numberOfSignificantValueDigits: 3, highestTrackableValue: 1e12 })
        : hdr.decodeFromCompressedBase64(encoded);
  }

  get count(): number {
    return this.#nanoseconds.totalCount;
  }

  recordUs(waitUs: number): void {
    this.#nanoseconds.recordValue(Math.round(waitUs * 1000));
  }

  add(other: Latencies): void {
    this.#nanoseconds.add(other.#nanoseconds);
  }

  percentileUs(percent: number): number {
    return this.#nanoseconds.getValueAtPercentile(percent) / 1000;
  }

  summary(): Record<string, number> {
    return { p50Us: this.percentileUs(50), p99Us: this.percentileUs(99), maxUs: this.percentileUs(100) };
  }

  encode(): string {
    return hdr.encodeIntoCompressedBase64(this.#nanoseconds);
  }
}
