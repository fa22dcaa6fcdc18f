import { messageOf } from '../../api/errors.js';
import type { ClusterLock, LockHold } from '../../engine/cluster/environment.js';

export interface LockContext {
  leaseMs: number;
  now(): number;
  warn(message: string): void;
}

export interface OpenClusterLock extends ClusterLock {
  /** Nodes must agree on it. */
  readonly kind: string;
  close(): Promise<void>;
}

export interface Acquisition {
  /** The last one that was recorded. */
  generation: number;
  /** How long an earlier holder may go on relying on the lock. */
  delayMs: number;
}

/** A lock that can be asked whether it is still ours. A call that throws has not found out. */
export interface LockDriver {
  readonly kind: string;
  readonly description: string;
  /** How long the answer of `acquire` or `confirm` may be relied on, counted from the question. */
  readonly validityMs: number;
  /** Resolves with undefined only if another has the lock. */
  acquire(): Promise<Acquisition | undefined>;
  /** Resolves with undefined if the lock has been ours all the time since `acquire`, and otherwise with why it is lost. */
  confirm(): Promise<string | undefined>;
  record(generation: number): Promise<void>;
  /** Nothing relies on the lock any more when this is called. */
  release(): Promise<void>;
  close?(): void;
}

const CHECKS_PER_LEASE = 5;

/** Keeps asking a driver, so that a hold runs out by itself when the file system or the server stops answering. */
export class PolledLock implements OpenClusterLock {
  readonly keepsGeneration = true;
  readonly kind: string;
  readonly description: string;
  hold: LockHold | undefined = undefined;
  trouble: string | undefined = undefined;
  private delayOfHoldMs = 0;
  private step: Promise<void> | undefined = undefined;
  private wantedGeneration = 0;
  private closed = false;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly driver: LockDriver,
    private readonly context: LockContext,
  ) {
    this.kind = driver.kind;
    this.description = driver.description;
    this.timer = setInterval(() => this.checkIfHeld(), context.leaseMs / CHECKS_PER_LEASE);
  }

  get delayMs(): number {
    return this.hold === undefined ? this.driver.validityMs : this.delayOfHoldMs;
  }

  tryAcquire(): void {
    if (this.hold === undefined) this.run(() => this.acquire());
  }

  record(generation: number): void {
    this.wantedGeneration = generation;
    this.checkIfHeld();
  }

  private checkIfHeld(): void {
    const { hold } = this;
    if (hold !== undefined) this.run(() => this.check(hold));
  }

  /** One call on the driver at a time. */
  private run(step: () => Promise<void>): void {
    if (this.closed) return;
    this.step ??= step()
      .then(() => undefined, messageOf)
      .then((trouble) => {
        if (trouble !== undefined && trouble !== this.trouble)
          this.context.warn(`the cluster lock ${this.description}: ${trouble}`);
        this.trouble = trouble;
        this.step = undefined;
      });
  }

  private async acquire(): Promise<void> {
    const askedAtMs = this.context.now();
    const acquisition = await this.driver.acquire();
    if (acquisition === undefined) return;
    const { generation, delayMs } = acquisition;
    this.delayOfHoldMs = delayMs;
    this.wantedGeneration = 0;
    this.hold = { sinceMs: this.context.now(), untilMs: askedAtMs + this.driver.validityMs, generation };
  }

  private async check(hold: LockHold): Promise<void> {
    const { driver, wantedGeneration } = this;
    try {
      if (wantedGeneration > hold.generation) await driver.record(wantedGeneration);
    } catch (error) {
      // The error may mean that the lock is gone, and a node that kept it would never try again.
      await this.confirm(hold);
      throw error;
    }
    await this.confirm(hold);
    if (this.hold === hold) hold.generation = Math.max(hold.generation, wantedGeneration);
  }

  private async confirm(hold: LockHold): Promise<void> {
    const askedAtMs = this.context.now();
    const whyLost = await this.driver.confirm();
    if (whyLost === undefined) {
      hold.untilMs = askedAtMs + this.driver.validityMs;
      return;
    }
    this.hold = undefined;
    this.context.warn(`the cluster lock ${this.description} was lost: ${whyLost}`);
    await this.driver.release();
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    await this.step;
    this.hold = undefined;
    await this.driver.release().finally(() => this.driver.close?.());
  }
}
