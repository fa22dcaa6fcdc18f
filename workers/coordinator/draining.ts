import type { NodeState } from '../../engine/cluster/node-state.js';
import { SUSPECT_MS } from '../../engine/cluster/vitals.js';
import type { Shards } from './shards.js';

/** How long after its deadline a shard's word is awaited. */
const GRACE_MS = 500;
/** A longer wait is logged, or the node would seem to hang. */
const NOTICE_MS = 500;

/** Decides when the gateway sends its clients elsewhere, and follows the wait for their locks. */
export class Draining {
  /** Why the gateway takes no new work, or undefined if it does. */
  private reason: string | undefined = undefined;
  private isFinal = false;
  private number = 0;
  private endsAtMs = Infinity;
  private noticeAtMs = Infinity;
  private isSealed = false;
  private isOver = false;

  constructor(
    private readonly node: NodeState,
    private readonly shards: Shards,
    /** The advertised address, or null if there is no gateway. */
    private readonly gateway: string | null,
    private readonly drainMs: number,
  ) {}

  /** Whether a seat that is leaving should keep its lease. It holds before the drain has begun too. */
  get mayHaveClientLocks(): boolean {
    return this.gateway !== null && !this.isOver;
  }

  get isUnderWay(): boolean {
    return this.reason !== undefined && this.mayHaveClientLocks;
  }

  review(isClosing: boolean): void {
    if (this.gateway === null) return;
    const { env, vitals } = this.node;
    const reason = this.findReason(isClosing);
    const isFinal = isClosing || this.node.listing?.removed === true;
    if (reason !== this.reason || isFinal !== this.isFinal) this.order(reason, isFinal);
    if (this.isUnderWay && env.now() >= this.noticeAtMs) {
      this.noticeAtMs = Infinity;
      env.log(
        'info',
        `waiting up to ${this.drainMs} ms for the clients' locks; the records are handed over after that`,
      );
    }
    // A stuck shard never answers.
    if (this.isUnderWay && (env.now() > this.endsAtMs + GRACE_MS || vitals.current.stalledMs > SUSPECT_MS))
      this.isOver = true;
  }

  onDrained(number: number): void {
    if (number !== this.number || this.isOver) return;
    if (!this.isSealed) {
      this.isSealed = true;
      return this.order(this.reason, this.isFinal);
    }
    this.isOver = true;
    if (this.drainMs > 0 && this.node.env.now() >= this.endsAtMs && this.node.ownSeat.serving)
      this.node.env.log(
        'warn',
        `clients still had locks or calls after ${this.drainMs} ms, and lose them; see drainMs`,
      );
  }

  private findReason(isClosing: boolean): string | undefined {
    const { listing, committed } = this.node;
    if (isClosing) return 'the node is not serving: it is shutting down';
    if (committed.generation === 0 || listing === undefined) return undefined;
    if (listing.removed) return 'the node is not serving: it is leaving the cluster';
    if (listing.ban !== null) return `the node is not serving: it is banned: ${listing.ban.reason}`;
    return listing.stopped ? 'the node is not serving: it is stopped' : undefined;
  }

  /** A second reason does not lengthen the wait that the first began. */
  private order(reason: string | undefined, isFinal: boolean): void {
    const nowMs = this.node.env.now();
    if (this.reason === undefined || reason === undefined) {
      this.endsAtMs = nowMs + this.drainMs;
      this.noticeAtMs = nowMs + NOTICE_MS;
      this.isSealed = false;
      this.isOver = false;
    }
    this.reason = reason;
    this.isFinal = isFinal;
    const durationMs = this.isOver ? 0 : Math.max(0, this.endsAtMs - nowMs);
    const { gateway, isSealed: seals } = this;
    const order =
      reason === undefined || gateway === null ? undefined : { reason, gateway, durationMs, isFinal, seals };
    this.shards.tellAll({ kind: 'drain', number: ++this.number, order });
  }
}
