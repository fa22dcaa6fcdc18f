import { MainzError } from '../../api/errors.js';

const MIB = 1024 * 1024;
const RESERVE_FRACTION = 0.25;

/** What a small message is taken to cost in a queue, beside its bytes. */
export const QUEUED_OVERHEAD_BYTES = 512;

/** Something that holds bytes on behalf of a client, for as long as that client likes. */
export interface Hoarder {
  /** Brings its entry in the budget up to date. */
  recount(): void;
  /** Ends the connection. */
  evict(): void;
}

/**
 * Bytes that wait on clients. To refuse the newcomer would let a few stalled clients shut out all others, so room is
 * made at the cost of those who have held the most for the longest.
 */
export class Budget {
  bytes = 0;
  private readonly entries = new Map<Hoarder, { bytes: number; sinceMs: number }>();
  private isMakingRoom = false;

  constructor(readonly bytesMax: number) {}

  /** May evict anyone, this hoarder too. */
  set(hoarder: Hoarder, bytes: number): void {
    const entry = this.entries.get(hoarder);
    const growth = bytes - (entry?.bytes ?? 0);
    this.bytes += growth;
    if (bytes === 0) this.entries.delete(hoarder);
    else if (entry === undefined) this.entries.set(hoarder, { bytes, sinceMs: performance.now() });
    else entry.bytes = bytes;
    if (growth > 0 && this.bytes > this.bytesMax && !this.isMakingRoom) this.makeRoom();
  }

  recount(): void {
    for (const hoarder of this.entries.keys()) hoarder.recount();
  }

  /** Makes more room than is needed, so that the search is rare. */
  private makeRoom(): void {
    this.isMakingRoom = true;
    this.recount();
    const nowMs = performance.now();
    const worstFirst = [...this.entries]
      .map(([hoarder, { bytes, sinceMs }]) => ({ hoarder, blame: bytes * (nowMs - sinceMs) }))
      .sort((a, b) => b.blame - a.blame);
    for (const { hoarder } of worstFirst) {
      if (this.bytes <= this.bytesMax * (15 / 16)) break;
      this.set(hoarder, 0);
      hoarder.evict();
    }
    this.isMakingRoom = false;
  }
}

/** A total for the shard. Once it is spent, each connection still gets its allowance, so modest ones notice nothing. */
class Quota {
  used = 0;

  constructor(
    readonly max: number,
    readonly allowance: number,
    readonly what: string,
  ) {}

  private error: MainzError | undefined = undefined;

  /** Shared, since a stack trace costs more than the rest of a refusal. */
  get refusal(): MainzError {
    this.error ??= new MainzError('FULL', `the gateway's clients have too many ${this.what}; try again later`);
    return this.error;
  }
}

/** One connection's part of a quota. */
export class QuotaUse {
  used = 0;

  constructor(readonly quota: Quota) {}

  /** What `isVital` may use a reserve that nothing else gets: deletes, and the calls of persistent databases. */
  allows(amount: number, isVital = false): boolean {
    const { quota } = this;
    const max = isVital ? quota.max * (1 + RESERVE_FRACTION) : quota.max;
    return quota.used + amount <= max || this.used + amount <= quota.allowance;
  }

  /** A negative amount gives back. */
  add(amount: number): void {
    this.used += amount;
    this.quota.used += amount;
  }
}

/** What a request or a watch counts among the claims. */
export function claimsFor(keyBytes: number): number {
  return 1 + (keyBytes >> 10);
}

/** The limits on all the clients of one shard together. */
export class ShardLimits {
  /** Long messages and HTTP bodies that have arrived in part. */
  readonly arriving = new Budget(192 * MIB);
  readonly unread = new Budget(192 * MIB);
  readonly claims = new Quota(150_000, 32, 'locks, waiting requests, watches and databases');
  readonly nodeCalls = new Quota(4096, 2, 'status requests and commands under way');
  readonly writingBytes = new Quota(256 * MIB, 16 * 1024, 'stores under way');
  /** Apart from the stores, since a call may wait for as long as its client likes. */
  readonly callBytes = new Quota(256 * MIB, 16 * 1024, 'calls under way');
  /** The values of puts that wait for their lock. Past this, a put is deferred at once. */
  readonly parkedBytes = new Quota(32 * MIB, 0, 'stores that wait');
}
