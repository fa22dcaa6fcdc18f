import { errorWithTraits } from '../../api/error-traits.js';
import { ERROR_CODES, type ErrorCode, inDoubtAfter, MainzError, RECALLED } from '../../api/errors.js';
import type { WaitOptions } from '../../api/types.js';
import { EMPTY_SLICE, type Frame, head, NO_SLICE } from '../../engine/wire/frame.js';
import { Numbered } from '../../engine/numbered.js';
import type { Channel } from './channel.js';
import { SessionAnswer, SessionAsk, SessionAskFlag } from '../threads/session-frames.js';

const MESSAGES: Partial<Record<ErrorCode, string>> = {
  BUSY: 'the record is locked or waited for',
  TIMEOUT: 'timed out waiting for the record',
  LOCK_LOST: 'the lock was lost, because its node lost its lease or stopped',
  FULL: "the memory limit of this node, or of the record's location master, is reached",
  CLOSED: 'the connection to the node is closed',
};

/** A shard that has not answered a cancellation after so many sweeps is stuck, and the caller waits no longer. */
const OVERDUE_SWEEPS = 5;
/** What may wait for such a shard before further calls are refused. */
const OVERDUE_MAX = 10_000;
const OVERDUE_BACKLOG_BYTES_MAX = 32 * 1024 * 1024;

export function errorFor(code: ErrorCode): MainzError {
  return new MainzError(code, MESSAGES[code] ?? code);
}

/** A frame to a shard that awaits its answer. */
export abstract class Request {
  id = 0;
  timer: NodeJS.Timeout | undefined = undefined;
  signal: AbortSignal | undefined = undefined;
  /** Set once the caller has given up. The shard still decides whether the request took effect first. */
  cancelled: { reason: unknown; sweeps: number } | undefined = undefined;
  /** A session that closes lets it finish, though it may be cancelled otherwise. */
  outlastsClose = false;

  constructor(
    readonly channel: Channel,
    /** A wait for a record may be given up. The write of a holder may not. */
    readonly cancellable: boolean,
    /** Without its answer, nobody knows whether it took effect. */
    readonly changes: boolean,
  ) {}

  /** A change that is recalled waits for its outcome, until its caller gives up for another reason. */
  get isPatient(): boolean {
    return this.changes && this.cancelled?.reason === RECALLED;
  }

  /** Returns false if the request goes on, under the same id. */
  abstract succeed(frame: Frame): boolean;
  abstract fail(reason: unknown): void;
  /** Tells the caller, while the request stays open for the shard's answer. */
  abstract failEarly(reason: unknown): void;

  /** As `succeed`, for the shard's refusal. */
  refused(error: MainzError): boolean {
    if (error.code !== 'TIMEOUT' || this.cancelled === undefined) {
      this.fail(error);
      return true;
    }
    const cause = this.cancelled.reason;
    const code = cause instanceof MainzError ? cause.code : 'TIMEOUT';
    // The caller's own reason for giving up would hide that the request may have taken effect.
    this.fail(error.outcomeUnknown ? new MainzError(code, error.message, { cause, outcomeUnknown: true }) : cause);
    return true;
  }
}

/** A request whose answer settles a promise with the answer's value. */
export class ValueRequest extends Request {
  private hasFailedEarly = false;

  constructor(
    channel: Channel,
    cancellable: boolean,
    private readonly resolve: (value: Uint8Array | undefined) => void,
    private readonly reject: (reason: unknown) => void,
    changes = false,
  ) {
    super(channel, cancellable, changes);
  }

  succeed(frame: Frame): boolean {
    if (!this.hasFailedEarly) this.resolve(frame.value.toBytes());
    return true;
  }

  fail(reason: unknown): void {
    if (!this.hasFailedEarly) this.reject(reason);
  }

  failEarly(reason: unknown): void {
    this.fail(reason);
    this.hasFailedEarly = true;
  }
}

/** A session's open requests, with their timeouts and abort signals. */
export class Requests {
  /** Why the node cannot serve, while it has been without a lease for too long. */
  unavailable: string | undefined = undefined;
  onEmpty: (() => void) | undefined = undefined;
  /** Asks for calls of `sweep`, until one returns false. */
  onCancel: (() => void) | undefined = undefined;
  /** A stuck shard has yet to take too many requests that their callers have given up. */
  isClogged = false;
  private readonly open = new Numbered<Request>();
  /** One listener for each signal, however many requests share it. */
  private readonly bySignal = new Map<AbortSignal, { count: number; listener: () => void }>();

  constructor(
    private readonly leaseRuns: () => boolean,
    private readonly flushSoon: () => void,
  ) {}

  get size(): number {
    return this.open.size;
  }

  /** Returns the id for the frame that the caller then writes. */
  add(request: Request, { timeoutMs, signal }: WaitOptions): number {
    request.id = this.open.add(request);
    if (timeoutMs) request.timer = setTimeout(this.expire, timeoutMs, request);
    if (signal !== undefined) this.listen(request, signal);
    this.flushSoon();
    return request.id;
  }

  private listen(request: Request, signal: AbortSignal): void {
    request.signal = signal;
    const entry = this.bySignal.get(signal);
    if (entry !== undefined) {
      entry.count++;
      return;
    }
    const listener = (): void => {
      // A search for each of many requests with a signal of their own would stall the thread.
      if (this.bySignal.get(signal)?.count === 1 && this.open.get(request.id) === request)
        return this.cancel(request, signal.reason);
      for (const other of this.open.values()) if (other.signal === signal) this.cancel(other, signal.reason);
    };
    signal.addEventListener('abort', listener);
    this.bySignal.set(signal, { count: 1, listener });
  }

  private readonly expire = (request: Request): void => {
    const error = this.leaseRuns()
      ? errorFor('TIMEOUT')
      : new MainzError('UNAVAILABLE', 'timed out while the node had no lease; its status says why');
    this.cancel(request, error);
  };

  private cancel(request: Request, reason: unknown): void {
    if ((request.cancelled !== undefined && !request.isPatient) || !request.cancellable) return;
    request.cancelled = { reason, sweeps: 0 };
    const flags = request.isPatient ? SessionAskFlag.patient : 0;
    request.channel.writer.write(head(SessionAsk.cancel, flags), request.id, 0, 0, EMPTY_SLICE, NO_SLICE);
    this.flushSoon();
    this.onCancel?.();
  }

  /** Counting calls, not time, keeps a stall of this thread from being blamed on a shard. */
  sweep(): boolean {
    let cancelledCount = 0;
    let overdueCount = 0;
    let backlogBytes = 0;
    for (const request of this.open.values()) {
      const { cancelled } = request;
      if (cancelled === undefined || request.isPatient) continue;
      cancelledCount++;
      cancelled.sweeps++;
      if (cancelled.sweeps < OVERDUE_SWEEPS) continue;
      overdueCount++;
      backlogBytes = Math.max(backlogBytes, request.channel.writer.backlogBytes);
      if (cancelled.sweeps === OVERDUE_SWEEPS)
        request.failEarly(request.changes ? inDoubtAfter(cancelled.reason) : cancelled.reason);
    }
    this.isClogged = overdueCount > OVERDUE_MAX || backlogBytes > OVERDUE_BACKLOG_BYTES_MAX;
    return cancelledCount > 0;
  }

  cancelForClose(error: MainzError): void {
    for (const request of this.open.values()) if (!request.outlastsClose) this.cancel(request, error);
  }

  cancelAll(error: MainzError): void {
    for (const request of this.open.values()) this.cancel(request, error);
  }

  /** For when no answer will come. */
  failAll(error: MainzError): void {
    for (const request of this.open.values()) {
      this.remove(request);
      request.fail(request.changes ? inDoubtAfter(error) : error);
    }
  }

  answer(frame: Frame): void {
    const request = this.open.get(frame.a);
    if (request === undefined) return;
    const ended =
      frame.type === SessionAnswer.failed ? request.refused(errorOf(frame, request)) : request.succeed(frame);
    if (ended) this.remove(request);
  }

  private remove(request: Request): void {
    this.open.delete(request.id);
    if (request.timer !== undefined) clearTimeout(request.timer);
    const { signal } = request;
    const entry = signal === undefined ? undefined : this.bySignal.get(signal);
    if (signal !== undefined && entry !== undefined && --entry.count === 0) {
      signal.removeEventListener('abort', entry.listener);
      this.bySignal.delete(signal);
    }
    if (this.open.size === 0) this.onEmpty?.();
  }
}

/** No caller sees it, so it spares each cancelled request a stack trace. */
const CANCELLED = errorFor('TIMEOUT');

function errorOf(frame: Frame, request: Request): MainzError {
  const code = ERROR_CODES[frame.b];
  if (frame.value.length > 0) return errorWithTraits(code, Buffer.from(frame.value.view()).toString(), frame.c);
  return code === 'TIMEOUT' && request.cancelled !== undefined ? CANCELLED : errorFor(code);
}
