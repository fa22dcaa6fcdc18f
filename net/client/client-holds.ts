import { randomFillSync } from 'node:crypto';
import { setMaxListeners } from 'node:events';
import type { RecordBackend } from '../../api/backend.js';
import { MainzError } from '../../api/errors.js';
import { type Field, Operation, unpackFields } from '../../api/operations.js';
import { GRANT_HEADER_BYTES, GrantFlag, HoldFlag } from '../../api/replication.js';
import type { LockOptions, WaitOptions } from '../../api/types.js';
import { DEFAULT_LEASE_MS } from '../protocol/frames.js';
import { ClientHold, holdArgument, type HoldEnvironment, releaseHold, TOKEN_BYTES } from './client-hold.js';
import { type EventLoop, pause } from './event-loop.js';

const RENEW_MS_MIN = 250;
/** Each hold has a request of its own, so many holds are renewed less often. */
const RENEW_MS_MAX = 1000;
const HOLDS_PER_RENEW_MS = 50;
const ORPHAN_RELEASE_MS = 500;
const FRESHEN_TRIES = 3;
const TOKENS_PER_FILL = 256;
/** How long `close` lets stores get their locks, and then lets the writes and unlocks finish. */
const CLOSING_WAIT_MS = 1000;
const CLOSING_MS_MAX = 5000;

/** A hold with the rest of its grant. */
interface Acquired {
  hold: ClientHold;
  flags: number;
  rest: Uint8Array;
}

/** A client's locks on replicated records. Its stores and function calls take such a lock too, so that each happens once. */
export class ClientHolds implements HoldEnvironment {
  readonly ending: AbortSignal;
  private readonly controller = new AbortController();
  private readonly held = new Set<ClientHold>();
  private readonly clientId = randomFillSync(Buffer.alloc(4));
  private tokens = Buffer.alloc(0);
  private cancelTimer: (() => void) | undefined = undefined;
  private dueAtMs = Infinity;
  private workCount = 0;
  private waitCount = 0;
  private onChange: (() => void) | undefined = undefined;
  private closed: MainzError | undefined = undefined;

  constructor(
    readonly loop: EventLoop,
    /** Fails every wait for a hold. */
    private readonly endWaits: (error: MainzError) => void,
  ) {
    this.ending = this.controller.signal;
    setMaxListeners(0, this.ending);
  }

  backendOver(backend: RecordBackend): RecordBackend {
    return {
      ...backend,
      lock: (key, options) => this.lock(backend, key, options),
      put: (key, value, options) => this.track(this.put(backend, key, value, options)),
      perform: (operation, key, value, options) =>
        operation === Operation.call
          ? this.track(this.call(backend, key, value, options))
          : backend.perform(operation, key, value, options),
    };
  }

  private async lock(backend: RecordBackend, key: Uint8Array, options: LockOptions): Promise<ClientHold> {
    this.waitCount++;
    try {
      const { hold, flags, rest } = await this.acquire(backend, key, 0, undefined, options);
      if ((flags & GrantFlag.hasValue) !== 0) hold.value = rest.slice();
      if (this.closed !== undefined) hold.surrender('the client was closed');
      if (hold.lost !== undefined) throw this.closed ?? hold.lost;
      this.keep(hold);
      return hold;
    } finally {
      this.waitCount--;
      this.onChange?.();
    }
  }

  private async put(backend: RecordBackend, key: Uint8Array, value: Field, options: WaitOptions): Promise<undefined> {
    const copy = value === undefined ? undefined : new Uint8Array(value);
    const { hold } = await this.acquire(
      backend,
      key,
      copy === undefined ? HoldFlag.deletes : HoldFlag.blind,
      undefined,
      options,
    );
    return hold.write(copy, true);
  }

  private async call(
    backend: RecordBackend,
    key: Uint8Array,
    request: Uint8Array,
    options: WaitOptions,
  ): Promise<Field> {
    const { hold, flags, rest } = await this.acquire(backend, key, HoldFlag.payload, request, options);
    const [result, value] = unpackFields(rest);
    if ((flags & GrantFlag.unheld) === 0) {
      const stores = (flags & GrantFlag.stores) === 0 ? 0 : value === undefined ? HoldFlag.deletes : HoldFlag.payload;
      await hold.act(HoldFlag.unlock | stores | ((flags & GrantFlag.triggers) === 0 ? 0 : HoldFlag.triggers), value);
    }
    return result?.slice();
  }

  private async acquire(
    backend: RecordBackend,
    lentKey: Uint8Array,
    flags: number,
    payload: Uint8Array | undefined,
    options: LockOptions,
  ): Promise<Acquired> {
    if (this.closed !== undefined) throw this.closed;
    const key = new Uint8Array(lentKey);
    const leaseMs = Math.ceil(options.leaseMs ?? DEFAULT_LEASE_MS);
    const { timeoutMs, signal } = options;
    let token = this.newToken();
    let sentAtMs = this.loop.now();
    let releasing: Promise<void> | undefined;
    let isWaiting = true;
    // The lock may have been granted to a request whose answer was lost, now or later. A new token keeps the two apart.
    const onRepeat = (): Uint8Array => {
      const orphan = token;
      releasing = Promise.resolve().then(() => releaseHold(this, backend, key, orphan, leaseMs));
      void this.track(releasing).then(() => this.releaseWhile(() => isWaiting, backend, key, orphan, leaseMs));
      token = this.newToken();
      sentAtMs = this.loop.now();
      return holdArgument(token, leaseMs, flags, payload);
    };
    try {
      const argument = holdArgument(token, leaseMs, flags, payload);
      const answer = (await backend.perform(Operation.holdLock, key, argument, {
        timeoutMs,
        signal,
        onRepeat,
      })) as Uint8Array;
      const header = new DataView(answer.buffer, answer.byteOffset, GRANT_HEADER_BYTES);
      const hold = new ClientHold(this, backend, key, token, leaseMs);
      hold.fenceGeneration = header.getInt32(0, true);
      hold.fenceCount = header.getInt32(4, true);
      hold.confirmedAtMs = sentAtMs;
      const acquired = { hold, flags: header.getInt32(8, true), rest: answer.subarray(GRANT_HEADER_BYTES) };
      if ((acquired.flags & GrantFlag.unheld) === 0 && !hold.isFresh) await this.freshen(hold);
      return acquired;
    } catch (error) {
      const code = error instanceof MainzError ? error.code : undefined;
      // A wait that is given up may have been granted at that very moment.
      if (code !== 'BUSY' && code !== 'CONDITION_FAILED')
        void this.track(releaseHold(this, backend, key, token, leaseMs));
      if (code !== 'BUSY' || releasing === undefined) throw error;
      await releasing;
      return await this.acquire(backend, key, flags, payload, options);
    } finally {
      isWaiting = false;
    }
  }

  /** After a long wait, the time at which the request left proves little. */
  private async freshen(hold: ClientHold): Promise<void> {
    for (let tries = 0; tries < FRESHEN_TRIES && !hold.isFresh; tries++) {
      await hold.renew();
      if (hold.lost !== undefined) throw hold.lost;
    }
    if (this.loop.now() >= hold.trustedUntilMs)
      throw new MainzError('LOCK_LOST', 'the lock was lost: the cluster did not confirm it within its lease');
  }

  private async releaseWhile(
    isWaiting: () => boolean,
    backend: RecordBackend,
    key: Uint8Array,
    token: Uint8Array,
    leaseMs: number,
  ): Promise<void> {
    const { loop, ending } = this;
    for (const endsAtMs = loop.now() + DEFAULT_LEASE_MS; isWaiting() && loop.now() < endsAtMs && !ending.aborted;) {
      await pause(loop, ORPHAN_RELEASE_MS, ending);
      if (isWaiting()) await releaseHold(this, backend, key, token, leaseMs);
    }
  }

  private newToken(): Uint8Array {
    if (this.tokens.length === 0) this.tokens = randomFillSync(Buffer.allocUnsafeSlow(TOKEN_BYTES * TOKENS_PER_FILL));
    const token = this.tokens.subarray(0, TOKEN_BYTES);
    this.tokens = this.tokens.subarray(TOKEN_BYTES);
    token.set(this.clientId);
    return token;
  }

  private keep(hold: ClientHold): void {
    this.held.add(hold);
    this.plan(Math.min(hold.trustedUntilMs, this.loop.now() + Math.min(RENEW_MS_MIN, hold.leaseMs / 4)));
  }

  forget(hold: ClientHold): void {
    this.held.delete(hold);
  }

  track<T>(work: Promise<T>): Promise<T> {
    this.workCount++;
    work.then(this.untrack, this.untrack);
    return work;
  }

  private readonly untrack = (): void => {
    this.workCount--;
    this.onChange?.();
  };

  private plan(atMs: number): void {
    if (atMs >= this.dueAtMs || this.ending.aborted) return;
    const { loop } = this;
    this.cancelTimer?.();
    this.dueAtMs = atMs;
    // After a round of reading, so that the check knows every answer that has come.
    this.cancelTimer = loop.after(Math.max(1, atMs - loop.now()), () => loop.soon(this.check));
  }

  private readonly check = (): void => {
    const nowMs = this.loop.now();
    const renewEveryMs = Math.min(RENEW_MS_MAX, RENEW_MS_MIN + this.held.size / HOLDS_PER_RENEW_MS);
    let nextMs = Infinity;
    this.dueAtMs = Infinity;
    for (const hold of this.held) nextMs = Math.min(nextMs, hold.check(nowMs, renewEveryMs));
    this.plan(nextMs);
  };

  /** Frees the locks at once, and lets the stores that are under way finish. Undefined if there is nothing to wait for. */
  close(): Promise<void> | undefined {
    this.closed = new MainzError('CLOSED', 'the client is closed');
    for (const hold of this.held) hold.close();
    if (this.workCount + this.waitCount > 0) return this.finish(this.closed);
    this.stop();
    return undefined;
  }

  private async finish(closed: MainzError): Promise<void> {
    await this.until(() => this.workCount === 0, CLOSING_WAIT_MS);
    this.endWaits(closed);
    // The waits that have just failed release their tokens from their promises' continuations.
    await new Promise<void>((resolve) => this.loop.soon(resolve));
    await this.until(() => this.workCount + this.waitCount === 0, CLOSING_MS_MAX - CLOSING_WAIT_MS);
    this.stop();
  }

  private until(isDone: () => boolean, limitMs: number): Promise<void> {
    return new Promise((resolve) => {
      const cancel = this.loop.after(limitMs, resolve);
      this.onChange = () => {
        if (!isDone()) return;
        cancel();
        resolve();
      };
      this.onChange();
    });
  }

  private stop(): void {
    this.controller.abort();
    this.cancelTimer?.();
  }
}
