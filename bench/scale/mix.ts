// A load in which each cycle goes either to a key that only this node uses, or to one that all nodes use.
import type { Database } from '../../api/types.js';
import { counterOf, incremented, keysUpTo } from '../mainz/counters.js';
import { total } from '../statistics.js';
import { VALUE_BYTES } from '../systems.js';

const LANES = 64;
const OWN_KEYS_PER_LANE = 32;
const OWN_KEYS_PER_NODE = LANES * OWN_KEYS_PER_LANE;
const COMMON_KEYS = 4096;

/** One node's part in the load. */
export class Mix {
  /** The common keys come first, then those of each lane of each node. */
  readonly #keys: Buffer[];

  constructor(
    private readonly database: Database,
    private readonly nodeIndex: number,
    private readonly nodeCount: number,
  ) {
    this.#keys = keysUpTo(COMMON_KEYS + nodeCount * OWN_KEYS_PER_NODE);
  }

  /** Makes this node's own records and its part of the common ones, so that `run` creates none. */
  async create(): Promise<void> {
    const makerOf = (at: number): number =>
      at < COMMON_KEYS ? at % this.nodeCount : Math.floor((at - COMMON_KEYS) / OWN_KEYS_PER_NODE);
    const mine = this.#keys.filter((_, at) => makerOf(at) === this.nodeIndex);
    await Promise.all(mine.map((key) => this.database.store(key, new Uint8Array(VALUE_BYTES))));
  }

  /** `locality` is the probability that a cycle uses one of this node's own keys. Returns the number of cycles. */
  async run(locality: number, durationMs: number): Promise<number> {
    const endsAtMs = performance.now() + durationMs;
    let cycles = 0;
    const runLane = async (lane: number): Promise<void> => {
      const firstOwn = COMMON_KEYS + this.nodeIndex * OWN_KEYS_PER_NODE + lane * OWN_KEYS_PER_LANE;
      do {
        const at =
          Math.random() < locality ? firstOwn + Math.random() * OWN_KEYS_PER_LANE : Math.random() * COMMON_KEYS;
        const record = await this.database.fetchLocked(this.#keys[Math.floor(at)]);
        await record.storeUnlock(incremented(record.value));
        cycles++;
      } while (performance.now() < endsAtMs);
    };
    await Promise.all(Array.from({ length: LANES }, (_, lane) => runLane(lane)));
    return cycles;
  }

  /** Adds up the counters of all nodes. */
  async sum(): Promise<number> {
    const values = await Promise.all(this.#keys.map((key) => this.database.fetch(key)));
    return total(values.map(counterOf));
  }
}
