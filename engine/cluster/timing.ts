/** A grantor waits this much longer than the lease it gave, so two clocks may differ in rate by nearly 5%. */
export const DRIFT_FACTOR = 1.05;

/** Every period of the cluster protocol follows from the lease. */
export class Timing {
  /** How often `Membership.tick` is called. */
  readonly tickMs: number;
  /** The same while nothing is amiss. */
  readonly calmTickMs: number;
  readonly beatMs: number;
  /** A longer gap between two ticks means that this node was stalled. */
  readonly stallMs: number;
  /** How long a bad link between two members is borne before one of them has to go. */
  readonly badLinkMs: number;
  /** How long callers wait for a lease before they get `UNAVAILABLE`. */
  readonly unavailableAfterMs: number;
  readonly recoveryTimeoutMs: number;
  /** How long a handover may go without moving a record. */
  readonly handoverStallMs: number;
  readonly banMs: number;
  /** How long a shard may be stuck, or a write unfinished, before the node takes itself out. */
  readonly sickMs: number;

  constructor(readonly leaseMs: number) {
    this.tickMs = Math.min(leaseMs / 20, 50);
    this.calmTickMs = 2 * this.tickMs;
    this.beatMs = Math.min(leaseMs / 10, 250);
    this.stallMs = leaseMs / 3;
    this.badLinkMs = leaseMs / 2;
    this.unavailableAfterMs = Math.max(5 * leaseMs, 3000);
    this.recoveryTimeoutMs = Math.max(30 * leaseMs, 30_000);
    this.handoverStallMs = Math.max(10 * leaseMs, 30_000);
    this.banMs = 300_000;
    this.sickMs = Math.max(8000, 2 * leaseMs);
  }
}
