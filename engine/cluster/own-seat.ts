import { assert } from '../assert.js';
import type { MembershipEnvironment } from './environment.js';
import { electorates, type View } from './view.js';

/** This node's seat, and the lease on it. */
export class OwnSeat {
  /** Of the seat, or 0. */
  since = 0;
  /** The last generation that all shards have installed under this seat. */
  installed = 0;
  /** The seat is being handed over, so no more locks are granted. */
  leaving = false;
  /** The seat is being handed over by command, and its lease goes on for the locks that clients hold. */
  awaitsClients = false;
  /** When the node last could grant locks, or else when it started. */
  servedUntilMs: number;
  /** Until when the seat cannot be taken away. Unlike the lease, this goes on through a handover. */
  seatedUntilMs = 0;
  /** A client that is cut off goes on trusting the longest lease that it may have been told of. */
  private trustedUntilMs = 0;
  private surrenderedUntilMs = 0;
  private endsAtMs = 0;
  private mayHaveLocks = false;
  private graceUntilMs = 0;
  private readonly renewedUntilMs = new Map<string, number>();

  constructor(
    private readonly env: MembershipEnvironment,
    /** Under a cluster lock only its holder grants, and its word is enough. */
    private readonly byLock: boolean,
  ) {
    this.servedUntilMs = env.now();
  }

  get serving(): boolean {
    return this.env.now() < this.endsAtMs;
  }

  /** Whether a client may still trust the lease of a seat that this node has given up. */
  get isOldLeaseTrusted(): boolean {
    return this.env.now() < this.surrenderedUntilMs;
  }

  take(since: number): void {
    assert(this.since === 0, 'C4: a node discards its records before it takes another seat');
    this.since = since;
  }

  /** After a handover no client has a lock left. The order matters: see `LeaseBoard.lockEpoch`. */
  giveUp(hasHandedOver: boolean): void {
    if (this.since === 0) return;
    if (!hasHandedOver) this.surrenderedUntilMs = this.trustedUntilMs;
    this.since = 0;
    this.installed = 0;
    this.seatedUntilMs = 0;
    this.leaving = false;
    this.awaitsClients = false;
    this.renewedUntilMs.clear();
    this.publish(0);
    this.loseLocks();
    assert(!this.serving && !this.mayHaveLocks, 'C2: the lease and every lock end before the records go');
    this.env.discardRecords();
  }

  renewed(grantor: string, untilMs: number): void {
    this.renewedUntilMs.set(grantor, Math.max(untilMs, this.renewedUntilMs.get(grantor) ?? 0));
  }

  /** Works the lease out afresh: it runs for as long as a quorum of the accepted view has renewed it. */
  refresh(accepted: View): void {
    this.seatedUntilMs = this.installed === 0 ? 0 : this.renewedByQuorumUntilMs(accepted);
    this.publish(this.leaving || this.env.withholdsLease?.() === true ? 0 : this.seatedUntilMs);
  }

  private renewedByQuorumUntilMs(accepted: View): number {
    if (this.byLock) return Math.max(0, ...this.renewedUntilMs.values());
    const ends = electorates(accepted).map((voters) => {
      const latestFirst = voters.map((name) => this.renewedUntilMs.get(name) ?? 0).sort((a, b) => b - a);
      return latestFirst[voters.length >> 1] ?? 0;
    });
    return Math.min(...ends);
  }

  private publish(endsAtMs: number): void {
    assert(endsAtMs === 0 || this.since !== 0, 'C1: only a seat has a lease');
    assert(endsAtMs === 0 || this.installed >= this.since, 'C4: no lease runs over the records of an earlier seat');
    if (endsAtMs !== this.endsAtMs) this.env.setLease(endsAtMs);
    this.endsAtMs = endsAtMs;
    if (!this.serving) return;
    this.trustedUntilMs = Math.max(this.trustedUntilMs, endsAtMs);
    this.mayHaveLocks = true;
    this.servedUntilMs = this.env.now();
  }

  /** A node that was stalled itself has had no chance to renew. A renewal would prove that it was not excluded. */
  grace(untilMs: number): void {
    this.graceUntilMs = untilMs;
  }

  /** Holders hear of a lapse as it begins, before any other node can be given their records. */
  checkLapse(): void {
    if (!this.serving && (this.leaving || this.env.now() >= this.graceUntilMs)) this.loseLocks();
  }

  loseLocks(): void {
    if (!this.mayHaveLocks) return;
    this.mayHaveLocks = false;
    this.env.loseLocks();
  }
}
