import { errorWithTraits, Trait } from '../../api/error-traits.js';
import { ERROR_CODES, inDoubtAfter, MainzError } from '../../api/errors.js';
import { textOf } from '../../api/operations.js';
import { EMPTY_SLICE, Frame, head, MalformedFrameError, Slice } from '../../engine/wire/frame.js';
import { IdTable } from '../protocol/id-table.js';
import { Answer, Ask, AskFlag, NO_ID, TRY_ELSEWHERE } from '../protocol/frames.js';
import type { Outbox } from './outbox.js';
import type { Heartbeats } from './heartbeats.js';
import { type LockWriter, RemoteLock } from './remote-lock.js';
import { Request, Requests, unanswered } from './request.js';

const ID_MAX = 0x3fffffff;

const saved = new Frame();

function errorOf(frame: Frame, request: Request): MainzError {
  const error = errorWithTraits(ERROR_CODES[frame.b] ?? 'UNAVAILABLE', textOf(frame.value.view()), frame.c);
  // A gateway of the first release does not say whether its node stopped in the middle of the change.
  const isVague = (frame.c & Trait.stated) === 0 && (frame.flags & TRY_ELSEWHERE) === 0 && error.code === 'UNAVAILABLE';
  return isVague && request.changes ? inDoubtAfter(error) : error;
}

export interface CallsEnvironment {
  /** Whether the client has been closed. */
  readonly isClosing: boolean;
  now(): number;
  onSent(request: Request): void;
  onEnded(request: Request): void;
  /** The request has had no effect, and is no longer open here. With a refusal, the gateway could not serve it. */
  handBack(request: Request, refusal?: MainzError): void;
}

/** The requests and locks of one link, and what each answer means for them. */
export class Calls implements LockWriter {
  readonly requests: Requests;
  readonly held = new IdTable<RemoteLock>();
  /** Grants that their callers get only once a heartbeat shows them to be still good. */
  private arrived: RemoteLock[] = [];
  private arrivedAtMs: number | undefined = undefined;
  private lastId = NO_ID;

  constructor(
    private readonly outbox: Outbox,
    private readonly env: CallsEnvironment,
  ) {
    this.requests = new Requests(
      (request) => this.abort(request),
      (request) => env.onEnded(request),
    );
  }

  get isIdle(): boolean {
    return this.requests.open.size + this.held.size === 0;
  }

  send(request: Request, first: number, b: number, c: number, key?: Uint8Array, value?: Uint8Array): void {
    const { outbox } = this;
    request.id = this.newId();
    outbox.writeBytes(first, request.id, b, c, key, value);
    request.memory = outbox.memory;
    request.at = outbox.lastAt;
    request.batch = outbox.batch;
    this.requests.add(request);
    this.env.onSent(request);
  }

  /** Sends a request whose frame has been written before. */
  adopt(request: Request): void {
    request.id = this.newId();
    this.sendAgain(request);
    this.requests.add(request);
    this.env.onSent(request);
  }

  private newId(): number {
    do this.lastId = (this.lastId % ID_MAX) + 1;
    while (this.requests.open.has(this.lastId) || this.held.has(this.lastId));
    return this.lastId;
  }

  write(lock: RemoteLock, flags: number, value: Uint8Array | undefined): Promise<undefined> {
    if (this.env.isClosing) throw new MainzError('LOCK_LOST', 'the lock was lost: the client was closed');
    if ((flags & AskFlag.unlock) !== 0) this.held.delete(lock.id);
    const request = new Request(Ask.write, (flags & AskFlag.store) !== 0, lock.lane);
    request.isBound = true;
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
        this.arrived.push(
          new RemoteLock(this, id, request.lane, request.leaseMs, frame.b, frame.c, frame.value.toBytes()),
        );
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

  /** Fails a request that the gateway may still answer. A grant that comes for it is given back. */
  abandon(request: Request, reason: unknown): void {
    this.cancel(request);
    this.requests.reject(request, reason);
  }

  /**
   * The gateway frees the locks of a connection that has ended, those whose grant never arrived too. `isCertain`: it has
   * said that the open requests have had no effect.
   */
  disconnected(cause: string, isCertain: boolean): void {
    const lost = new MainzError('LOCK_LOST', `the lock was lost: ${cause}`);
    for (const lock of this.held.clear()) lock.lose(lost);
    this.arrived = [];
    for (const request of this.requests.open.values()) {
      const wasSent = request.batch < this.outbox.batch;
      if (wasSent && request.changes && !isCertain) this.requests.reject(request, unanswered(cause));
      else if (request.isBound) this.requests.reject(request, lost);
      else if (request.isAborted) this.requests.reject(request, request.signal?.reason);
      else this.handBack(request);
    }
  }

  private handBack(request: Request, refusal?: MainzError): void {
    this.requests.remove(request);
    this.env.handBack(request, refusal);
  }

  private sendAgain(request: Request): void {
    const frame = saved.decode(request.memory, request.at);
    frame.a = request.id;
    const value = request.link === undefined ? undefined : request.onRepeat?.();
    if (value !== undefined) frame.value.set(Slice.of(value).memory, 0, value.length);
    if (request.endsAtMs !== Infinity) frame.b = Math.max(1, Math.ceil(request.endsAtMs - this.env.now()));
    this.outbox.writeFrame(frame);
    request.batch = this.outbox.batch;
    request.changes = request.changesAtFirst;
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
    if (request.isAborted && !error.outcomeUnknown) this.requests.reject(request, request.signal?.reason);
    else if ((frame.flags & TRY_ELSEWHERE) !== 0 && !request.isBound) this.handBack(request, error);
    else this.requests.reject(request, error);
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
    if (!request.changes) return this.abandon(request, request.signal?.reason);
    request.isAborted = true;
    this.cancel(request);
  }

  private cancel({ id }: Request): void {
    this.outbox.writeBytes(Ask.cancel, id, 0, 0);
  }

  private giveBack(lockId: number): void {
    this.outbox.writeBytes(head(Ask.write, AskFlag.unlock), NO_ID, lockId, 0);
  }
}
