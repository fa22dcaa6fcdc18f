import type { Grant, RecordBackend } from '../../api/backend.js';
import { inDoubtAfter, MainzError } from '../../api/errors.js';
import { Operation } from '../../api/operations.js';
import { HoldAt, HoldFlag, NO_ROOM, TRUST_MS } from '../../api/replication.js';
import { type EventLoop, pause } from './event-loop.js';

/** Leaves room for clocks that differ in rate, and for a timer that fires late. */
const TRUSTED_FRACTION = 0.9;
const RETRY_MS = 25;
const RELEASE_RETRY_MS = 500;
export const TOKEN_BYTES = 4 * HoldAt.number;

export interface HoldEnvironment {
  readonly loop: EventLoop;
  /** Aborts once the client has closed. */
  readonly ending: AbortSignal;
  /** It no longer needs renewals. */
  forget(hold: ClientHold): void;
  /** The client's `close` waits for this. */
  track<T>(work: Promise<T>): Promise<T>;
}

export function holdArgument(token: Uint8Array, number: number, flags: number, payload?: Uint8Array): Buffer {
  const argument = Buffer.allocUnsafe(4 * HoldAt.words + (payload?.length ?? 0));
  argument.set(token);
  argument.writeInt32LE(number, 4 * HoldAt.number);
  argument.writeInt32LE(flags, 4 * HoldAt.flags);
  if (payload !== undefined) argument.set(payload, 4 * HoldAt.words);
  return argument;
}

function hasCode(error: unknown, code: string): error is MainzError {
  return error instanceof MainzError && error.code === code;
}

function ignore(): void {}

/**
 * A client's lock on a replicated record. It is tied to no connection. Each of its requests names it by its token and can be
 * sent again through any gateway, and each answer lengthens the time for which it is trusted.
 */
export class ClientHold implements Grant {
  value: Uint8Array | undefined = undefined;
  fenceGeneration = 0;
  fenceCount = 0;
  lost: MainzError | undefined = undefined;
  onLost: ((error: MainzError) => void) | undefined = undefined;
  /** When the last request that was confirmed left. */
  confirmedAtMs = -Infinity;
  private renewedAtMs = -Infinity;
  private isRenewing = false;
  private isUnlocking = false;
  /** It was given up while it was good, so the writes that were made before still go out. */
  private finishesWrites = false;
  private writeCount = 0;
  /** The last write. Later ones line up behind it. */
  private writing: Promise<unknown> | undefined = undefined;

  constructor(
    private readonly env: HoldEnvironment,
    private readonly backend: RecordBackend,
    private readonly key: Uint8Array,
    private readonly token: Uint8Array,
    readonly leaseMs: number,
  ) {}

  get trustMs(): number {
    return Math.min(TRUST_MS, this.leaseMs * TRUSTED_FRACTION);
  }

  /** Until then, nobody else can be granted the lock, whatever fails (invariant H4). */
  get trustedUntilMs(): number {
    return this.confirmedAtMs + this.trustMs;
  }

  /** Enough of the trust is left to ride out a failure. */
  get isFresh(): boolean {
    return this.env.loop.now() - this.confirmedAtMs < this.trustMs / 8;
  }

  /** Renews it if that is due, and gives it up if it can no longer be trusted. Returns when to call again. */
  check(nowMs: number, renewEveryMs: number): number {
    if (nowMs >= this.trustedUntilMs) {
      this.surrender('the cluster did not confirm it in time');
      return Infinity;
    }
    const intervalMs = Math.min(renewEveryMs, this.leaseMs / 4);
    if (!this.isRenewing && nowMs >= Math.max(this.renewedAtMs, this.confirmedAtMs) + intervalMs / 2) void this.renew();
    return Math.min(nowMs + intervalMs, this.trustedUntilMs);
  }

  /** It never rejects. */
  async renew(): Promise<void> {
    const sentAtMs = this.env.loop.now();
    this.isRenewing = true;
    this.renewedAtMs = sentAtMs;
    try {
      await this.backend.perform(Operation.holdWrite, this.key, holdArgument(this.token, 0, 0), {});
      this.confirmedAtMs = Math.max(this.confirmedAtMs, sentAtMs);
    } catch (error) {
      // The unlock may have overtaken it.
      if (hasCode(error, 'LOCK_LOST') && !this.isUnlocking)
        this.lose('its lease ran out, or every copy of it was lost');
    }
    this.isRenewing = false;
  }

  write(value: Uint8Array | undefined, unlock: boolean): Promise<undefined> {
    return this.act(
      (value === undefined ? HoldFlag.deletes : HoldFlag.payload) | (unlock ? HoldFlag.unlock : 0),
      value,
    );
  }

  unlock(): Promise<undefined> {
    return this.act(HoldFlag.unlock, undefined);
  }

  act(flags: number, value: Uint8Array | undefined): Promise<undefined> {
    if (this.lost !== undefined) throw this.lost;
    const argument = holdArgument(this.token, ++this.writeCount, flags, value);
    const send = (): Promise<undefined> => this.send(argument, flags);
    const write = this.writing === undefined ? send() : this.writing.then(send, send);
    this.writing = write;
    return this.env.track(write);
  }

  private async send(argument: Uint8Array, flags: number): Promise<undefined> {
    const { loop, ending } = this.env;
    const unlocks = (flags & HoldFlag.unlock) !== 0;
    if (this.lost !== undefined && !this.finishesWrites) throw this.lost;
    this.isUnlocking = unlocks;
    let mayHaveRun = false;
    const onRepeat = (): undefined => {
      mayHaveRun = true;
    };
    for (;;) {
      const sentAtMs = loop.now();
      try {
        await this.backend.perform(Operation.holdWrite, this.key, argument, { onRepeat });
        this.confirmedAtMs = Math.max(this.confirmedAtMs, sentAtMs);
        if (unlocks) this.env.forget(this);
        return undefined;
      } catch (error) {
        const isTrusted = loop.now() < this.trustedUntilMs;
        if (hasCode(error, 'LOCK_LOST')) return this.onGone(flags, isTrusted, mayHaveRun || error.outcomeUnknown);
        // The gateway refuses for want of room too, and then an earlier try may yet take effect.
        const isRefused =
          hasCode(error, 'FULL') && (!mayHaveRun || error.message === NO_ROOM) && flags !== HoldFlag.unlock;
        if (isRefused) return this.onRefused(error, unlocks);
        mayHaveRun = true;
        if (!isTrusted || ending.aborted || hasCode(error, 'CLOSED')) {
          this.surrender('the cluster did not answer in time');
          throw flags === HoldFlag.unlock ? this.lost : inDoubtAfter(error);
        }
      }
      await pause(loop, RETRY_MS, ending);
    }
  }

  /** While a hold is trusted, only its own unlock can end it. So a repeat that finds it gone has had its effect (invariant H3). */
  private onGone(flags: number, isTrusted: boolean, mayHaveRun: boolean): undefined {
    if (isTrusted && mayHaveRun && (flags & HoldFlag.unlock) !== 0) {
      this.env.forget(this);
      return undefined;
    }
    this.lose('its lease ran out, or every copy of it was lost');
    throw mayHaveRun && flags !== HoldFlag.unlock ? inDoubtAfter(this.lost) : this.lost;
  }

  private async onRefused(error: MainzError, unlocks: boolean): Promise<never> {
    if (unlocks) await this.send(holdArgument(this.token, 0, HoldFlag.unlock), HoldFlag.unlock).catch(ignore);
    throw error;
  }

  close(): void {
    this.finishesWrites = this.lost === undefined;
    this.surrender('the client was closed');
  }

  /** Gives up a hold that the cluster may still have. A store that is under way goes first. */
  surrender(cause: string): void {
    if (this.lost !== undefined) return;
    this.lose(cause);
    const release = (): Promise<void> => releaseHold(this.env, this.backend, this.key, this.token, this.leaseMs);
    void this.env.track((this.writing ?? Promise.resolve()).then(release, release));
  }

  private lose(cause: string): void {
    if (this.lost !== undefined) return;
    const error = new MainzError('LOCK_LOST', `the lock was lost: ${cause}`);
    this.lost = error;
    this.env.forget(this);
    // Later, since the listener is the application's.
    if (!this.isUnlocking) queueMicrotask(() => this.onLost?.(error));
  }
}

/** Ends a hold if the cluster has it. It goes on trying until the hold would have run out, and never rejects. */
export async function releaseHold(
  { loop, ending }: HoldEnvironment,
  backend: RecordBackend,
  key: Uint8Array,
  token: Uint8Array,
  leaseMs: number,
): Promise<void> {
  for (const endsAtMs = loop.now() + leaseMs; !ending.aborted; await pause(loop, RELEASE_RETRY_MS, ending)) {
    try {
      await backend.perform(Operation.holdWrite, key, holdArgument(token, 0, HoldFlag.unlock), {});
      return;
    } catch (error) {
      if (!hasCode(error, 'UNAVAILABLE') || loop.now() >= endsAtMs) return;
    }
  }
}
