const HEARTBEAT_MS_MIN = 5;
const HEARTBEAT_MS_MAX = 100;
/** Leaves room for clocks that differ in rate, and for a timer that fires late. */
const TRUSTED_FRACTION = 0.9;
/** How long the gateway has to confirm the locks, after this process was too busy to ask. */
const CONFIRM_MS = 300;
const SILENCE_MS_MIN = 1500;
const URGENT_SILENCE_MS = 1000;
const URGENT_CUT_OFF_MS = 300;
const SILENCE_MS_MAX = 10_000;
/** The slowest network on which a large message is not taken for silence. */
const BYTES_PER_MS_MIN = 2000;
const LARGE_BYTES = 256 * 1024;

/**
 * What one connection's heartbeats prove. Every lease is reckoned from when the heartbeat left, which is before the
 * gateway can have counted it.
 */
export class Heartbeats {
  /** When the last heartbeat that was answered left. */
  answeredMs = -Infinity;
  private sentAtMs: number;
  private readonly openedAtMs: number;
  /** Until when the node is sure to keep its records. */
  private nodeSafeUntilMs: number;
  private nodeLeaseMs = Infinity;
  /** When the gateway began to owe an answer. */
  private askedAtMs: number | undefined = undefined;
  private transferMs = 0;
  private intervalMs = HEARTBEAT_MS_MAX;
  /** The heartbeats on either side of the last gap in them. */
  private pausedAtMs = -Infinity;
  private resumedAtMs = -Infinity;

  constructor(nowMs: number) {
    this.openedAtMs = Math.floor(nowMs);
    this.sentAtMs = this.openedAtMs;
    this.nodeSafeUntilMs = this.openedAtMs;
  }

  /** Notes a heartbeat that is about to leave, and returns its value. */
  stamp(nowMs: number): number {
    const stampMs = Math.floor(nowMs);
    if (stampMs - this.sentAtMs > 2 * this.intervalMs) {
      this.pausedAtMs = this.sentAtMs;
      this.resumedAtMs = stampMs;
    }
    this.askedAtMs ??= nowMs;
    this.sentAtMs = stampMs;
    return stampMs | 0;
  }

  sent(bytes: number): void {
    if (bytes > LARGE_BYTES) this.transferMs = Math.max(this.transferMs, bytes / BYTES_PER_MS_MIN);
  }

  answered(stamp: number, nodeLeaseMs: number, nowMs: number): void {
    // A stamp is the low 32 bits of the time. An event that overtakes the first heartbeat has none to repeat.
    const answeredMs = this.sentAtMs - ((this.sentAtMs - stamp) >>> 0);
    if (answeredMs < this.openedAtMs) return;
    this.answeredMs = answeredMs;
    this.nodeLeaseMs = nodeLeaseMs;
    if (nodeLeaseMs > 0) this.nodeSafeUntilMs = this.answeredMs + nodeLeaseMs * TRUSTED_FRACTION;
    else this.nodeSafeUntilMs = Math.min(this.nodeSafeUntilMs, nowMs);
    const owesMore = this.answeredMs < this.sentAtMs;
    this.askedAtMs = owesMore ? nowMs : undefined;
    if (!owesMore) this.transferMs = 0;
  }

  /** The time between heartbeats that keeps a lock with this lease safe. */
  pace(leaseMs: number): number {
    const wantedMs = Math.min(leaseMs, this.nodeLeaseMs || Infinity) / 4;
    this.intervalMs = Math.max(HEARTBEAT_MS_MIN, Math.min(wantedMs, HEARTBEAT_MS_MAX));
    return this.intervalMs;
  }

  /** Until when nobody else can get a lock with this lease. */
  safeUntilMs(leaseMs: number): number {
    return Math.min(this.nodeSafeUntilMs, this.answeredMs + leaseMs * TRUSTED_FRACTION);
  }

  /** When to give such a lock up. If only this process's own pause is to blame, the gateway is asked first. */
  givesUpAtMs(leaseMs: number): number {
    const { answeredMs, pausedAtMs, resumedAtMs } = this;
    const asksFirst = answeredMs >= pausedAtMs && answeredMs < resumedAtMs && resumedAtMs - pausedAtMs < leaseMs;
    return Math.max(this.safeUntilMs(leaseMs), asksFirst ? resumedAtMs + CONFIRM_MS : -Infinity);
  }

  /**
   * A cluster that is set up to bear a longer stall of a node gets as long from its clients. `isUrgent`: holds wait for this
   * link, and its end would cost nothing.
   */
  isSilent(nowMs: number, isUrgent = false): boolean {
    const patientMs = Math.max(SILENCE_MS_MIN, Math.min(this.nodeLeaseMs, SILENCE_MS_MAX));
    const limitMs = (isUrgent ? URGENT_SILENCE_MS : patientMs) + this.transferMs;
    return this.askedAtMs !== undefined && nowMs - this.askedAtMs > limitMs;
  }

  /** The gateway answers, but its node has been without a lease for a while. */
  isCutOff(isUrgent: boolean): boolean {
    return (
      this.nodeLeaseMs === 0 && this.answeredMs - this.nodeSafeUntilMs > (isUrgent ? URGENT_CUT_OFF_MS : SILENCE_MS_MIN)
    );
  }
}
