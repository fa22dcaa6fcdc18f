import { errorWithTraits, Trait } from '../../api/error-traits.js';
import { ERROR_CODES, inDoubtAfter, MainzError } from '../../api/errors.js';
import { specOf, textOf } from '../../api/operations.js';
import type { LockOptions } from '../../api/types.js';
import { EMPTY_SLICE, Frame, head, MalformedFrameError } from '../../engine/wire/frame.js';
import { IdTable } from '../protocol/id-table.js';
import { Answer, Ask, AskFlag, NO_ID, NO_TIMEOUT, TRY_ELSEWHERE } from '../protocol/frames.js';
import { operationFlags, operationValue } from '../protocol/operation-encoding.js';
import type { Outbox } from './outbox.js';
import type { Heartbeats } from './heartbeats.js';
import { type LockWriter, RemoteLock } from './remote-lock.js';
import { Request, Requests, unanswered } from './request.js';

const DEFAULT_LEASE_MS = 10_000;
const ID_MAX = 0x3fffffff;

const saved = new Frame();

function errorOf(frame: Frame, request: Request): MainzError {
  const error = errorWithTraits(ERROR_CODES[frame.b] ?? 'UNAVAILABLE', textOf(frame.value.view()), frame.c);
  // A gateway of the first release does not say whether its node stopped in the middle of the change.
  const isVague = (frame.c & Trait.stated) === 0 && (frame.flags & TRY_ELSEWHERE) === 0 && error.code === 'UNAVAILABLE';
  return isVague && request.changes ? inDoubtAfter(error) : error;
}

/** A client's requests and locks: what each answer means for them, and which of them outlive a connection. */
export class Calls implements LockWriter {
  readonly requests = new Requests((request) => this.abort(request));
  readonly held = new IdTable<RemoteLock>();
  /** Set once calls are refused. */
  closed: MainzError | undefined = undefined;
  /** Why the gateway cannot serve, once it has said so and there is another to try. */
  refusal: string | undefined = undefined;
  private isConnected = false;
  /** Grants that their callers get only once a heartbeat shows them to be still good. */
  private arrived: RemoteLock[] = [];
  private arrivedAtMs: number | undefined = undefined;
  private lastId = NO_ID;

  constructor(
    private readonly outbox: Outbox,
    private readonly gatewayCount: number,
    private readonly onRequest: (leaseMs: number) => void,
  ) {}

  ask<T>(type: number, database: number, options: LockOptions, key?: Uint8Array, value?: Uint8Array): Promise<T> {
    const leaseMs = Math.ceil(options.leaseMs ?? DEFAULT_LEASE_MS);
    return this.open(
      head(type, 0, database),
      type === Ask.put || type === Ask.administer,
      options,
      leaseMs,
      key,
      value,
    );
  }

  perform(
    database: number,
    operation: number,
    key: Uint8Array,
    value: Uint8Array,
    options: LockOptions,
    holder?: RemoteLock,
  ): Promise<Uint8Array | undefined> {
    if (holder?.lost !== undefined) throw holder.lost;
    const first = head(Ask.perform, operationFlags(operation), database);
    const { changes } = specOf(operation);
    return this.open(first, changes, options, holder?.id ?? NO_ID, key, operationValue(operation, value));
  }

  async inspect<T>(subject: number): Promise<T> {
    if (this.closed !== undefined) throw this.closed;
    const request = new Request(Ask.status, false);
    this.send(request, Ask.status, subject, 0);
    return JSON.parse(textOf((await request.promise) as Uint8Array)) as T;
  }

  subscribe(database: number, topic: number, number: number, key: Uint8Array): Promise<unknown> {
    if (this.closed !== undefined) throw this.closed;
    const request = new Request(Ask.subscribe, false);
    this.send(request, head(Ask.subscribe, 0, database), topic, number, key);
    return request.promise;
  }

  private open<T>(
    first: number,
    changes: boolean,
    options: LockOptions,
    c: number,
    key?: Uint8Array,
    value?: Uint8Array,
  ): Promise<T> {
    if (this.closed !== undefined) throw this.closed;
    const { timeoutMs, signal } = options;
    const request = new Request(first & 0xff, changes);
    if (request.type === Ask.lock) request.leaseMs = c;
    if (timeoutMs) request.endsAtMs = performance.now() + timeoutMs;
    request.signal = signal;
    if (signal !== undefined) first |= head(0, AskFlag.cancellable);
    this.send(request, first, timeoutMs === undefined ? NO_TIMEOUT : Math.ceil(timeoutMs), c, key, value);
    return request.promise as Promise<T>;
  }

  write(lock: RemoteLock, flags: number, value: Uint8Array | undefined): Promise<undefined> {
    if (this.closed !== undefined) throw new MainzError('LOCK_LOST', 'the lock was lost: the client was closed');
    if ((flags & AskFlag.unlock) !== 0) this.held.delete(lock.id);
    const request = new Request(Ask.write, (flags & AskFlag.store) !== 0);
    this.send(request, head(Ask.write, flags), lock.id, 0, undefined, value);
    return request.promise as Promise<undefined>;
  }

  answer(frame: Frame): void {
    const { type, a: id } = frame;
    if (type === Answer.lost) {
      this.lost(id, new MainzError('LOCK_LOST', textOf(frame.value.view())));
      // The gateway keeps the record from others until it knows that this client has heard.
      return this.giveBack(id);
    }
    const request = this.requests.open.get(id);
    if (request === undefined) return type === Answer.granted ? this.giveBack(id) : undefined;
    switch (type) {
      case Answer.done:
        return this.requests.resolve(request, frame.value.toBytes());
      case Answer.granted:
        if (request.type === Ask.put) return this.finishPut(request);
        this.arrived.push(new RemoteLock(this, id, request.leaseMs, frame.b, frame.c, frame.value.toBytes()));
        return;
      case Answer.failed:
        return this.failed(request, frame);
      case Answer.deferred:
      case Answer.again:
        request.changes = false;
        if (request.isAborted) return this.abort(request);
        return type === Answer.again ? this.sendAgain(request) : undefined;
      default:
        throw new MalformedFrameError(`a frame of type ${type}`);
    }
  }

  /** Hands out the grants that have arrived. One that lay unread for too long waits for the next heartbeat. */
  confirm(heartbeats: Heartbeats, nowMs: number): void {
    if (this.arrived.length === 0) return;
    const doubtful: RemoteLock[] = [];
    // A lease shorter than the round trip is never known to be good, and its caller must not wait for ever.
    const wasAsked = this.arrivedAtMs !== undefined && heartbeats.answeredMs > this.arrivedAtMs;
    for (const lock of this.arrived) {
      const request = this.requests.open.get(lock.id);
      if (request === undefined) this.giveBack(lock.id);
      else if (nowMs < heartbeats.safeUntilMs(lock.leaseMs) || (wasAsked && nowMs < heartbeats.safeUntilMs(Infinity))) {
        this.held.add(lock);
        this.requests.resolve(request, lock);
      } else doubtful.push(lock);
    }
    this.arrived = doubtful;
    this.arrivedAtMs = doubtful.length > 0 ? (this.arrivedAtMs ?? nowMs) : undefined;
  }

  /** Gives up a lock that the gateway may still hold. */
  surrender(lock: RemoteLock, cause: string): void {
    this.lost(lock.id, new MainzError('LOCK_LOST', `the lock was lost: ${cause}`));
    this.giveBack(lock.id);
  }

  /** Whether the gateway may have made the request's change, or will make it once the outbox is flushed. */
  isInDoubt(request: Request): boolean {
    return request.changes && this.isConnected;
  }

  /** Fails a request that the gateway may still answer. A grant that comes for it is given back. */
  abandon(request: Request, reason: unknown): void {
    this.cancel(request);
    this.requests.reject(request, reason);
  }

  connected(): void {
    this.isConnected = true;
    const age = ({ id }: Request): number => (this.lastId - id + ID_MAX) % ID_MAX;
    const oldestFirst = this.requests.open.values().sort((a, b) => age(b) - age(a));
    for (const request of oldestFirst) this.sendAgain(request);
  }

  /** The gateway frees the locks of a connection that has ended, those whose grant never arrived too. */
  disconnected(cause: string): void {
    const lost = new MainzError('LOCK_LOST', `the lock was lost: ${cause}`);
    for (const lock of this.held.clear()) lock.lose(lost);
    for (const request of this.requests.open.values()) {
      request.moves++;
      const wasSent = request.batch < this.outbox.batch;
      if (wasSent && this.isInDoubt(request)) this.requests.reject(request, unanswered(cause));
      else if (request.type === Ask.write) this.requests.reject(request, lost);
      else if (request.isAborted) this.requests.reject(request, request.signal?.reason);
    }
    this.arrived = [];
    this.arrivedAtMs = undefined;
    this.refusal = undefined;
    this.isConnected = false;
  }

  private send(request: Request, first: number, b: number, c: number, key?: Uint8Array, value?: Uint8Array): void {
    const { outbox, requests } = this;
    do this.lastId = (this.lastId % ID_MAX) + 1;
    while (requests.open.has(this.lastId) || this.held.has(this.lastId));
    request.id = this.lastId;
    outbox.writeBytes(first, request.id, b, c, key, value);
    request.memory = outbox.memory;
    request.at = outbox.lastAt;
    request.batch = outbox.batch;
    requests.add(request);
    this.onRequest(request.leaseMs);
  }

  private sendAgain(request: Request): void {
    const frame = saved.decode(request.memory, request.at);
    if (request.endsAtMs !== Infinity) frame.b = Math.max(1, Math.ceil(request.endsAtMs - performance.now()));
    this.outbox.writeFrame(frame);
    request.batch = this.outbox.batch;
    request.changes = request.changesAtFirst;
    request.strandedAtMs = Infinity;
  }

  /** A deferred put has got its lock. */
  private finishPut(request: Request): void {
    const { value } = saved.decode(request.memory, request.at);
    this.outbox.write(head(Ask.write, AskFlag.store | AskFlag.unlock), request.id, request.id, 0, EMPTY_SLICE, value);
    request.batch = this.outbox.batch;
    request.changes = true;
  }

  private failed(request: Request, frame: Frame): void {
    const error = errorOf(frame, request);
    if (request.isAborted && !error.outcomeUnknown) return this.requests.reject(request, request.signal?.reason);
    const hasOptions = request.moves < this.gatewayCount - 1 && performance.now() < request.endsAtMs;
    if ((frame.flags & TRY_ELSEWHERE) !== 0 && hasOptions && this.closed === undefined) {
      request.changes = false;
      this.refusal = error.message;
    } else this.requests.reject(request, error);
  }

  private lost(id: number, error: MainzError): void {
    this.held.get(id)?.lose(error);
    if (this.held.delete(id)) return;
    const index = this.arrived.findIndex((lock) => lock.id === id);
    if (index < 0) return;
    this.arrived.splice(index, 1);
    const request = this.requests.open.get(id);
    if (request !== undefined) this.requests.reject(request, error);
  }

  /** The caller of a put must learn whether it took effect, so there the gateway has the last word. */
  private abort(request: Request): void {
    if (!this.isInDoubt(request)) return this.abandon(request, request.signal?.reason);
    request.isAborted = true;
    this.cancel(request);
  }

  private cancel({ id }: Request): void {
    if (this.isConnected) this.outbox.writeBytes(Ask.cancel, id, 0, 0);
  }

  private giveBack(lockId: number): void {
    this.outbox.writeBytes(head(Ask.write, AskFlag.unlock), NO_ID, lockId, 0);
  }
}
