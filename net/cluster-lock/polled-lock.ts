import { messageOf } from '../../api/errors.js';
import type { ClusterLock, LockHold } from '../../engine/cluster/host.js';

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

/** A lock that can be asked whether it is still ours. A call that throws has not found out. */
export interface LockDriver {
  readonly kind: string;
  readonly description: string;
  /** How long the answer of `acquire` or `confirm` may be relied on, counted from the question. */
  readonly validityMs: number;
  /** Resolves with the recorded generation, or undefined if another has the lock. */
  acquire(): Promise<number | undefined>;
  /** True only if the lock has been ours all the time since `acquire`. */
  confirm(): Promise<boolean>;
  record(generation: number): Promise<void>;
  release(): Promise<void>;
}

const CHECKS_PER_VALIDITY = 5;

/** Keeps asking a driver, so that a hold runs out by itself when the file system or the server stops answering. */
export class PolledLock implements OpenClusterLock {
  readonly keepsGeneration = true;
  readonly kind: string;
  readonly description: string;
  readonly delayMs: number;
  hold: LockHold | undefined = undefined;
  private step: Promise<void> | undefined = undefined;
  private wantedGeneration = 0;
  private lastTrouble = '';
  private closed = false;
  private readonly timer: NodeJS.Timeout;

  constructor(
    private readonly driver: LockDriver,
    private readonly context: LockContext,
  ) {
    ({ kind: this.kind, description: this.description, validityMs: this.delayMs } = driver);
    this.timer = setInterval(() => this.run(() => this.check()), driver.validityMs / CHECKS_PER_VALIDITY);
  }

  tryAcquire(): void {
    if (this.hold === undefined) this.run(() => this.acquire());
  }

  record(generation: number): void {
    this.wantedGeneration = generation;
    this.run(() => this.check());
  }

  /** One call on the driver at a time. */
  private run(step: () => Promise<void>): void {
    if (this.closed) return;
    this.step ??= step()
      .catch((error) => {
        const trouble = `the cluster lock ${this.description}: ${messageOf(error)}`;
        if (trouble !== this.lastTrouble) this.context.warn((this.lastTrouble = trouble));
      })
      .finally(() => (this.step = undefined));
  }

  private async acquire(): Promise<void> {
    const askedAtMs = this.context.now();
    const generation = await this.driver.acquire();
    if (generation === undefined) return;
    this.wantedGeneration = 0;
    this.hold = { sinceMs: this.context.now(), untilMs: askedAtMs + this.driver.validityMs, generation };
  }

  private async check(): Promise<void> {
    const { hold, driver, wantedGeneration } = this;
    if (hold === undefined) return;
    const askedAtMs = this.context.now();
    if (wantedGeneration > hold.generation) await driver.record(wantedGeneration);
    if (await driver.confirm()) {
      hold.untilMs = askedAtMs + driver.validityMs;
      hold.generation = Math.max(hold.generation, wantedGeneration);
      return;
    }
    this.hold = undefined;
    this.context.warn(`the cluster lock ${this.description} was lost`);
    await driver.release();
  }

  async close(): Promise<void> {
    this.closed = true;
    clearInterval(this.timer);
    await this.step;
    this.hold = undefined;
    await this.driver.release();
  }
}
