import { MainzError, RECALLED } from '../../api/errors.js';
import type { Frame } from '../../engine/wire/frame.js';
import { AskFlag } from '../protocol/frames.js';
import type { Replies } from './replies.js';

/** What the results that are due should come to, judged by the last ones. */
const DUE_BYTES = 8 * 1024 * 1024;
const SIZE_MIN = 2;
const SIZE_AT_FIRST = 8;
/** How much of a long result's weight is left after each later one. */
const FADING = 0.9;
/** After such a pause the next results may be of quite another size. */
const IDLE_MS = 100;
const BYTES_PER_MS_MIN = 20_000;
const POLL_MS_MIN = 2;
const POLL_MS_MAX = 250;
const TIMED_OUT = new MainzError('TIMEOUT', "timed out behind the connection's earlier requests");

export interface HeldRequest {
  /** A copy. */
  frame: Frame;
  /** Called once, as it leaves the line: to be started, or not. */
  leave(starts: boolean): void;
}

interface Entry extends HeldRequest {
  endsAtMs: number;
  timer: NodeJS.Timeout | undefined;
}

/**
 * Starts one client's reads, or its calls, no faster than it takes their results. A result's size is not known beforehand,
 * so the window starts small, grows while results are short, and shrinks with each long one.
 */
export class ResultWindow {
  private readonly line = new Map<number, Entry>();
  private size = SIZE_AT_FIRST;
  private dueCount = 0;
  /** Requests of an earlier round no longer count. */
  private round = 0;
  private expectedBytes = 0;
  private idleSinceMs = 0;
  private movedAtMs = 0;
  private poller: NodeJS.Timeout | undefined = undefined;

  constructor(
    private readonly replies: Replies,
    /** Requests that bring no result for this long wait for something else, and must not hold up the rest. */
    private readonly stallMs: number,
  ) {}

  get heldCount(): number {
    return this.line.size;
  }

  get isClosed(): boolean {
    return this.line.size > 0 || (this.dueCount > 0 && (this.dueCount >= this.size || this.replies.isCongested));
  }

  holds(id: number): boolean {
    return this.line.size > 0 && this.line.has(id);
  }

  /** For a request whose result will come later. Returns what to call once that has been added to the replies. */
  begin(): (resultBytes: number) => void {
    if (this.dueCount === 0 && this.size > SIZE_AT_FIRST && this.line.size === 0) {
      if (performance.now() - this.idleSinceMs > IDLE_MS) this.size = SIZE_AT_FIRST;
    }
    this.dueCount++;
    const { round } = this;
    return (resultBytes) => this.finish(round, resultBytes);
  }

  private finish(round: number, resultBytes: number): void {
    if (round === this.round) this.dueCount--;
    this.expectedBytes = Math.max(resultBytes, this.expectedBytes * FADING, 1);
    const sizeMax = Math.max(SIZE_MIN, Math.floor(DUE_BYTES / this.expectedBytes));
    this.size = Math.min(sizeMax, this.size + (this.line.size > 0 ? 1 : 0));
    if (this.line.size > 0) {
      this.movedAtMs = performance.now();
      this.admit();
    }
    if (this.dueCount === 0 && this.size > SIZE_AT_FIRST) this.idleSinceMs = performance.now();
  }

  hold(request: HeldRequest): void {
    const { a: id, b: timeoutMs } = request.frame;
    const nowMs = performance.now();
    const timer = timeoutMs > 0 ? setTimeout(() => this.refuse(id), timeoutMs) : undefined;
    if (this.line.size === 0) this.movedAtMs = nowMs;
    this.line.set(id, { ...request, endsAtMs: nowMs + timeoutMs, timer });
    this.poller ??= setTimeout(this.poll, POLL_MS_MIN);
  }

  startAll(): void {
    if (this.line.size > 0) for (const entry of this.line.values()) this.remove(entry, true);
  }

  cancel(id: number): void {
    if (((this.line.get(id)?.frame.flags ?? 0) & AskFlag.cancellable) !== 0) this.refuse(id);
  }

  recall(): void {
    for (const id of this.line.keys()) this.refuse(id, RECALLED);
  }

  close(): void {
    clearTimeout(this.poller);
    for (const entry of this.line.values()) this.remove(entry, false);
  }

  private refuse(id: number, error = TIMED_OUT): void {
    this.remove(this.line.get(id) as Entry, false);
    this.replies.refused(id, error);
  }

  private remove(entry: Entry, starts: boolean): void {
    const { frame, timer } = entry;
    this.line.delete(frame.a);
    clearTimeout(timer);
    if (timer !== undefined) frame.b = Math.max(1, Math.ceil(entry.endsAtMs - performance.now()));
    entry.leave(starts);
  }

  private admit(): void {
    for (const entry of this.line.values()) {
      // The look at the socket may end the connection, which empties the line.
      if (this.dueCount >= this.size || this.replies.isCongested || this.line.size === 0) return;
      this.remove(entry, true);
      this.movedAtMs = performance.now();
    }
  }

  /** A socket does not say when it has room again. */
  private readonly poll = (): void => {
    const quietMs = performance.now() - this.movedAtMs;
    const isStalled = this.dueCount >= this.size && quietMs > this.stallMs + this.expectedBytes / BYTES_PER_MS_MIN;
    if (isStalled && !this.replies.isCongested) {
      this.round++;
      this.dueCount = 0;
      this.size *= 2;
    }
    this.admit();
    const pauseMs = Math.max(POLL_MS_MIN, Math.min((performance.now() - this.movedAtMs) / 4, POLL_MS_MAX));
    this.poller = this.line.size > 0 ? setTimeout(this.poll, pauseMs) : undefined;
  };
}
