import { type MainzError, unknownOutcome } from '../../api/errors.js';
import { WritePromise } from '../../api/write-promise.js';
import { type Memory, NO_MEMORY } from '../../engine/wire/frame.js';
import { IdTable } from '../protocol/id-table.js';
import { Ask } from '../protocol/frames.js';

function ignore(): void {}

let lastResolve: (result: never) => void = ignore;
let lastReject: (reason: unknown) => void = ignore;

/** The executor of every request's promise, so that none needs a closure. */
function noteSettlers(resolve: (result: never) => void, reject: (reason: unknown) => void): void {
  lastResolve = resolve;
  lastReject = reject;
}

/** A call that awaits its answer. One class serves every type, which keeps the hot path monomorphic. */
export class Request {
  id = 0;
  /** Where its frame lies, and in which message it last went. */
  memory: Memory = NO_MEMORY;
  at = 0;
  batch = 0;
  /** Of the lock that it asks for, if any. */
  leaseMs = Infinity;
  /** When its timeout ends. */
  endsAtMs = Infinity;
  /** Since when it has waited for a link. */
  parkedAtMs = Infinity;
  /** Since when that wait counts towards the client's `timeoutMs`. */
  strandedAtMs = Infinity;
  /** Orders the requests that wait for a link. */
  sequence = 0;
  isStray = false;
  usesHold = false;
  asksForHold = false;
  onRepeat: (() => Uint8Array | undefined) | undefined = undefined;
  /** It names a lock, and so ends with that lock's link. */
  isBound = false;
  /** The link that it was last sent on. */
  link: object | undefined = undefined;
  /** Why that link could not serve it. */
  refusal: MainzError | undefined = undefined;
  signal: AbortSignal | undefined = undefined;
  /** How many gateways have refused it. */
  refusalCount = 0;
  /** Whether the gateway may change something once it has the frame. */
  changes: boolean;
  /** Whether the caller has given up while the outcome was open. */
  isAborted = false;

  readonly promise: Promise<unknown>;
  readonly resolve: (result: never) => void;
  private readonly rejectPromise: (reason: unknown) => void;

  constructor(
    /** One of `Ask`. */
    readonly type: number,
    readonly changesAtFirst: boolean,
    public lane: number,
  ) {
    this.changes = changesAtFirst;
    // A handle passes a write's promise on as it is, which saves making a second.
    this.promise = type === Ask.write ? new WritePromise(noteSettlers) : new Promise(noteSettlers);
    this.resolve = lastResolve;
    this.rejectPromise = lastReject;
    lastResolve = ignore;
    lastReject = ignore;
  }

  reject(reason: unknown): void {
    if (this.promise instanceof WritePromise) this.promise.hush();
    this.rejectPromise(reason);
  }
}

export function unanswered(cause: string): MainzError {
  return unknownOutcome('UNAVAILABLE', `the change may or may not have been made (${cause})`);
}

/** The open requests by id. */
export class Requests {
  readonly open = new IdTable<Request>();
  /** For a client that is closing: a request may have ended, or have come out of doubt. */
  onChange: (() => void) | undefined = undefined;
  /** One listener for each signal, however many requests share it. */
  private readonly bySignal = new Map<AbortSignal, Set<Request>>();

  constructor(
    private readonly onAbort: (request: Request) => void,
    private readonly onRemoved: (request: Request) => void,
  ) {}

  add(request: Request): void {
    this.open.add(request);
    const { signal } = request;
    if (signal === undefined) return;
    const requests = this.bySignal.get(signal);
    if (requests !== undefined) {
      requests.add(request);
      return;
    }
    this.bySignal.set(signal, new Set([request]));
    signal.addEventListener('abort', this.aborted);
  }

  resolve(request: Request, result: unknown): void {
    this.remove(request);
    request.resolve(result as never);
  }

  reject(request: Request, reason: unknown): void {
    this.remove(request);
    request.reject(reason);
  }

  /** Leaves its promise as it is. */
  remove(request: Request): void {
    if (!this.open.delete(request.id)) return;
    this.onRemoved(request);
    this.onChange?.();
    const { signal } = request;
    if (signal === undefined) return;
    const requests = this.bySignal.get(signal);
    if (!requests?.delete(request) || requests.size > 0) return;
    this.bySignal.delete(signal);
    signal.removeEventListener('abort', this.aborted);
  }

  private readonly aborted = (event: Event): void => {
    for (const request of this.bySignal.get(event.target as AbortSignal) ?? []) this.onAbort(request);
  };
}
