import { loadInOrder } from './store/ordering.js';

/** The monotonic time in milliseconds, the same in every thread of a node. */
export type Clock = () => number;

/** The same clock in nanoseconds. */
export type FastClock = () => bigint;

// In 64-bit words.
const LEASE_ENDS_AT_MS = 0;
const LEASE_ENDS_AT_NS = 2;
// In 32-bit words.
const LOCK_EPOCH = 2;
const STOPPED = 3;
const CAUGHT_UP = 6;
const BYTES = 64;
const NEVER_NS = 2 ** 62;

/** What the coordinator tells every other thread without a message: whether the node may grant, and its lock epoch. */
export class LeaseBoard {
  private readonly times: Float64Array;
  private readonly timesNs: BigInt64Array;
  private readonly words: Int32Array;

  constructor(
    readonly now: Clock,
    readonly buffer = new SharedArrayBuffer(BYTES),
    private readonly nowNs?: FastClock,
  ) {
    this.times = new Float64Array(buffer);
    this.timesNs = new BigInt64Array(buffer);
    this.words = new Int32Array(buffer);
  }

  get endsAtMs(): number {
    return this.times[LEASE_ENDS_AT_MS];
  }

  set endsAtMs(timeMs: number) {
    this.timesNs[LEASE_ENDS_AT_NS] = BigInt(Math.floor(Math.max(0, Math.min(timeMs * 1e6, NEVER_NS))));
    this.times[LEASE_ENDS_AT_MS] = timeMs;
  }

  runs(): boolean {
    const { nowNs } = this;
    return nowNs === undefined ? this.now() < this.times[LEASE_ENDS_AT_MS] : nowNs() < this.timesNs[LEASE_ENDS_AT_NS];
  }

  /**
   * A lock is good while the lock epoch in which it was granted lasts. A thread reads the lock epoch, then checks the lease, then
   * locks. A node that discards its records has no lease from before the lock epoch ends until they are gone, so a lock on
   * a discarded record always carries an old lock epoch.
   */
  get lockEpoch(): number {
    return loadInOrder(this.words, LOCK_EPOCH);
  }

  /** It has the persistent databases' last commits, as far as its cluster has them. */
  get isCaughtUp(): boolean {
    return Atomics.load(this.words, CAUGHT_UP) === 1;
  }

  set isCaughtUp(isCaughtUp: boolean) {
    Atomics.store(this.words, CAUGHT_UP, Number(isCaughtUp));
  }

  /** The node has ended. A thread that is blocked on a shard can learn it nowhere else. */
  get stopped(): boolean {
    return Atomics.load(this.words, STOPPED) === 1;
  }

  stop(): void {
    this.endsAtMs = 0;
    this.endLockEpoch();
    Atomics.store(this.words, STOPPED, 1);
  }

  /** Every lock that has been granted so far is lost. */
  endLockEpoch(): void {
    Atomics.add(this.words, LOCK_EPOCH, 1);
  }
}
