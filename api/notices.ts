import type { RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import { Topic } from './operations.js';
import type { WaitOptions } from './types.js';

/** The notices about one record, for a loop that looks, waits, and looks again without missing one in between. */
export class RecordNotices {
  private hasNews = false;
  private failure: MainzError | undefined = undefined;
  private wake: (() => void) | undefined = undefined;
  /** Ends the subscription. */
  close: () => void = () => {};

  /** `mask` picks bits of `RecordNotice`. */
  static async open(
    backend: RecordBackend,
    key: Uint8Array,
    mask: number,
    limits: WaitOptions,
  ): Promise<RecordNotices> {
    const notices = new RecordNotices();
    let isOpen = false;
    const end = (error: MainzError): void => {
      notices.failure = error;
      notices.signal();
    };
    // The caller looks once it is open, so earlier notices tell it nothing.
    const notice = (bits: number): unknown => isOpen && (bits & mask) !== 0 && notices.signal();
    const opening = backend.subscribe(Topic.record, key, { notice, end }).then((close) => {
      isOpen = true;
      notices.close = close;
      notices.signal();
    }, end);
    try {
      await notices.next(limits.timeoutMs, limits.signal);
      if (!isOpen) throw new MainzError('TIMEOUT', 'timed out waiting for the nodes to watch the record');
    } catch (error) {
      void opening.then(() => notices.close());
      throw error;
    }
    return notices;
  }

  private signal(): void {
    this.hasNews = true;
    this.wake?.();
  }

  /** Resolves once there has been a notice since the last call, or when the time is up. */
  async next(timeoutMs: number | undefined, signal: AbortSignal | undefined): Promise<void> {
    if (!this.hasNews && !signal?.aborted) {
      let timer: NodeJS.Timeout | undefined;
      const wake = await new Promise<() => void>((resolve) => {
        const end = (): void => resolve(end);
        this.wake = end;
        signal?.addEventListener('abort', end);
        if (timeoutMs !== undefined) timer = setTimeout(end, timeoutMs);
      });
      clearTimeout(timer);
      signal?.removeEventListener('abort', wake);
    }
    signal?.throwIfAborted();
    if (this.failure !== undefined) throw this.failure;
    this.hasNews = false;
  }
}

/** One timeout spread over several waits. */
export class Deadline {
  private readonly atMs: number;

  constructor(private readonly timeoutMs: number | undefined) {
    this.atMs = performance.now() + (timeoutMs ?? 0);
  }

  /** For the next wait. It is 0 only if the whole timeout was. */
  get leftMs(): number | undefined {
    return this.timeoutMs ? Math.max(1, this.atMs - performance.now()) : this.timeoutMs;
  }

  check(what: string): void {
    if (this.timeoutMs !== undefined && performance.now() >= this.atMs)
      throw new MainzError('TIMEOUT', `timed out waiting for ${what}`);
  }
}

/** Runs an application's listener apart from the caller, so that an exception in it is the application's own. */
export function detached<A extends unknown[]>(listener: (...details: A) => unknown): (...details: A) => void {
  if (typeof listener !== 'function') throw new MainzError('INVALID', 'the listener must be a function');
  return (...details) => process.nextTick(listener, ...details);
}
