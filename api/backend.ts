import type { MainzError } from './errors.js';
import type { Observations } from './observations.js';
import type { AdminCommand, ClusterEvents, ClusterStatus, LockOptions, WaitOptions } from './types.js';

/** A result that is returned as it is when no wait was needed, which saves a promise on the fast path. */
export type Eventually<T> = T | Promise<T>;

/**
 * One granted lock. Writes and the unlock take effect in the order of the calls, awaited or not.
 * Failures are thrown or rejected as `MainzError`. Nothing may be called after a call that unlocks.
 */
export interface Grant {
  /** A copy that belongs to the caller. */
  readonly value: Uint8Array | undefined;
  /** The fence's upper and lower 32 bits. Both are below 2^31. */
  readonly fenceGeneration: number;
  readonly fenceCount: number;
  /** Set once the lock is lost. A lost lock needs no unlock. */
  readonly lost: MainzError | undefined;
  onLost: ((error: MainzError) => void) | undefined;
  /** `undefined` deletes. With `unlock`, the lock is released even if the write is refused. */
  write(value: Uint8Array | undefined, unlock: boolean): Eventually<undefined>;
  unlock(): Eventually<undefined>;
  /** After an unlock that needed no wait: the caller has let go of this and its value, which may serve another lock. */
  recycle?(): void;
  /** It goes to a client, which may not hear of a loss. Until `takeBack`, nobody else gets the record even then. */
  lend?(): void;
  takeBack?(): void;
}

/** What a gateway adds to its clients' options. */
export interface CallerOptions {
  /** Shown as the lock's holder or waiter, such as `client 10.0.0.7`. */
  caller?: string;
  /** The lock is for a delete, so a full table does not refuse it, and it may come without the value. */
  deletes?: boolean;
}

export interface RepeatOptions {
  /** A client calls it each time that it has to send the request again. It may return another value to send. */
  onRepeat?(): Uint8Array | undefined;
}

/**
 * One database, as shared memory or a gateway provides it. The caller has checked sizes and options, and may reuse
 * `key` and `value` as soon as a call returns.
 */
export interface RecordBackend {
  lock(key: Uint8Array, options: LockOptions & CallerOptions): Eventually<Grant>;
  fetch(key: Uint8Array, options: WaitOptions): Eventually<Uint8Array | undefined>;
  /** Locks, writes and unlocks. `undefined` deletes. */
  put(key: Uint8Array, value: Uint8Array | undefined, options: WaitOptions): Eventually<undefined>;
  /** One of `Operation`. With `holder`, what a call leaves in a file's record lasts as long as that lock. */
  perform(
    operation: number,
    key: Uint8Array,
    value: Uint8Array,
    options: WaitOptions & CallerOptions & RepeatOptions,
    holder?: Grant,
  ): Eventually<Uint8Array | undefined>;
  /** To one of `Topic`. Resolves, once no notice can be missed, with a function that ends the subscription. */
  subscribe(topic: number, key: Uint8Array, subscriber: Subscriber): Promise<() => void>;
}

/** Its methods are called in the middle of other work, so they must not throw or call the backend. */
export interface Subscriber {
  notice(detail: number, data: Uint8Array | undefined): unknown;
  /** The subscription has ended. One that has no way to say so leaves this out, and lasts as long as its connection. */
  end?(error: MainzError): void;
}

export type ClusterEvent = {
  [E in keyof ClusterEvents]: { name: E; detail: ClusterEvents[E][0] };
}[keyof ClusterEvents];

/** A node, as the gateway sees it. */
export interface NodeBackend {
  /** The name must have passed `checkDatabaseName`. Nothing is kept for it, so callers keep the result. */
  database(name: string): RecordBackend;
  status(): Promise<ClusterStatus>;
  observe<Subject extends keyof Observations>(subject: Subject): Promise<Observations[Subject]>;
  /** Checks the command itself, so it may come straight from a client. */
  administer(command: AdminCommand): Promise<void>;
  /** Until when no other node can be given this node's records, on the clock of `performance.now()` in this thread. */
  leaseEndsAtMs(): number;
  /** A connection has ended whose client's tokens start with this word. */
  orphanHolds(client: number): void;
  /** Whether it serves, and has caught up with the persistent databases. */
  isReady(): boolean;
  /** A client's message has come, so the thread may want to stay awake for the next. `isLone`: it had one request. */
  expectMore(isLone: boolean): void;
  onEvent: ((event: ClusterEvent) => void) | undefined;
}
