import type { Workload } from './settings.js';

/** Chooses each request's key, node and kind. A seed gives every system the same sequence. */
export class Choice {
  key = 0;
  node = 0;
  isRead = false;
  #state: number;
  /** For each key, the sum of the weights up to it. */
  readonly #weights: Float64Array | undefined;

  constructor(
    private readonly workload: Workload,
    private readonly nodeCount: number,
    seed: number,
  ) {
    this.#state = seed | 0;
    const { keys, zipfExponent } = workload;
    let sum = 0;
    if (zipfExponent > 0) {
      this.#weights = new Float64Array(keys).map((_, key) => {
        sum += (key + 1) ** -zipfExponent;
        return sum;
      });
    }
  }

  next(): void {
    this.key = this.#nextKey();
    const anyNode = Math.floor(this.#random() * this.nodeCount);
    this.node = this.#random() < this.workload.locality ? this.key % this.nodeCount : anyNode;
    this.isRead = this.#random() < this.workload.readShare;
  }

  #nextKey(): number {
    const weights = this.#weights;
    if (weights === undefined) return Math.floor(this.#random() * this.workload.keys);
    let low = 0;
    let high = weights.length - 1;
    const wanted = this.#random() * weights[high];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if (weights[middle] > wanted) high = middle;
      else low = middle + 1;
    }
    return low;
  }

  /** A Weyl sequence through a 32-bit mixer. */
  #random(): number {
    let word = (this.#state + 0x9e3779b9) | 0;
    this.#state = word;
    word = Math.imul(word ^ (word >>> 16), 0x21f0aaad);
    word = Math.imul(word ^ (word >>> 15), 0x735a2d97);
    return ((word ^ (word >>> 15)) >>> 0) / 2 ** 32;
  }
}
