import { MainzError } from '../../api/errors.js';
import { descriptorLimit, descriptorPressure, descriptorShortfall, Pressure } from '../descriptors.js';

const SWEEP_MS = 200;
/** A recovery may borrow from the reserve for a moment, and idle connections go first. */
const SHORT_SWEEPS_MAX = 3;
/** A client that has been dropped keeps its descriptor until it has answered. */
const SWEEPS_AFTER_SHEDDING = 3;
const WARNING_INTERVAL_MS = 60_000;

export function noDescriptors(limit: number): MainzError {
  return new MainzError('FULL', `the node has no room for more connections within its limit of ${limit} descriptors`);
}

export interface RoomHandlers {
  /** Closes connections without a request. Returns whether more of them will go soon. */
  closeIdle(pressure: number): boolean;
  /** Drops this shard's part of so many clients, and returns how many it dropped. */
  shed(count: number): number;
  warn(message: string): void;
}

/** Keeps the gateway's connections out of the descriptors that the node needs, even if the limit is lowered. */
export class Room {
  /** As it was last measured. */
  private pressure: number = Pressure.none;
  private shortSweeps = 0;
  private warnedAtMs = -Infinity;
  private readonly sweeper = setInterval(() => this.sweep(), SWEEP_MS).unref();

  constructor(private readonly handlers: RoomHandlers) {}

  /** The refusal, if the pressure has reached that step. */
  refusalAt(step: number): MainzError | undefined {
    this.pressure = descriptorPressure();
    if (this.pressure < step) return undefined;
    const refusal = noDescriptors(descriptorLimit());
    if (performance.now() - this.warnedAtMs > WARNING_INTERVAL_MS) {
      this.warnedAtMs = performance.now();
      this.handlers.warn(`clients are refused, since ${refusal.message}; raise the limit`);
    }
    return refusal;
  }

  /** The same without a system call, for as long as there was room at the last measurement. */
  quickRefusalAt(step: number): MainzError | undefined {
    return this.pressure === Pressure.none ? undefined : this.refusalAt(step);
  }

  private sweep(): void {
    this.pressure = descriptorPressure();
    const hasIdle = this.pressure > Pressure.none && this.handlers.closeIdle(this.pressure);
    this.shortSweeps = hasIdle || this.pressure < Pressure.reserveInUse ? 0 : this.shortSweeps + 1;
    if (this.shortSweeps < SHORT_SWEEPS_MAX) return;
    this.shortSweeps = -SWEEPS_AFTER_SHEDDING;
    const count = this.handlers.shed(descriptorShortfall());
    if (count > 0)
      this.handlers.warn(
        `dropped ${count} clients, to keep a reserve within the limit of ${descriptorLimit()} descriptors`,
      );
  }

  close(): void {
    clearInterval(this.sweeper);
  }
}
