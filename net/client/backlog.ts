import { Memory } from '../../engine/wire/frame.js';
import { FrameWriter } from '../../engine/wire/frame-writer.js';
import type { EventLoop } from './event-loop.js';
import type { Lanes } from './lanes.js';
import type { Link } from './link.js';
import { type Request, Requests } from './request.js';

const CHECK_MS = 25;
/** A look at every request takes time, so a long backlog gets fewer. */
const REQUESTS_PER_CHECK_MS = 200;

export interface BacklogEnvironment {
  readonly loop: EventLoop;
  readonly lanes: Lanes<Link>;
  /** The link that the request can go on now. */
  linkFor(request: Request): Link | undefined;
  /** The error for a request that has waited long enough. */
  whyGiveUp(request: Request, nowMs: number): unknown;
}

/** Gives each frame a memory of its own. */
class LoneFrames extends FrameWriter {
  get memory(): Memory {
    return this.target;
  }

  protected claim(wordCount: number): number {
    this.target = Memory.ofWords(wordCount);
    return 0;
  }
}

/** The requests that wait for a link. None of them has had an effect. */
export class Backlog {
  private readonly requests: Requests;
  private lastId = 0;
  private retryIsPlanned = false;
  private cancelTimer: (() => void) | undefined = undefined;

  constructor(private readonly env: BacklogEnvironment) {
    this.requests = new Requests(
      (request) => {
        this.requests.reject(request, request.signal?.reason);
        this.retrySoon();
      },
      (request) => env.lanes.countParked(request, -1),
    );
  }

  get size(): number {
    return this.requests.open.size;
  }

  /** Whether some request waits because this link has refused it. */
  hasRefusedBy(link: Link): boolean {
    return this.requests.open.values().some((request) => request.link === link && request.refusal !== undefined);
  }

  /** For a request that has no frame yet. */
  add(request: Request, first: number, b: number, c: number, key?: Uint8Array, value?: Uint8Array): void {
    const frames = new LoneFrames();
    frames.writeBytes(first, 0, b, c, key, value);
    request.memory = frames.memory;
    request.at = 0;
    this.park(request);
  }

  park(request: Request): void {
    request.parkedAtMs = this.env.loop.now();
    request.strandedAtMs = request.parkedAtMs;
    request.id = ++this.lastId;
    this.requests.add(request);
    this.env.lanes.countParked(request, 1);
    this.planCheck();
  }

  readonly retrySoon = (): void => {
    if (this.retryIsPlanned || this.size === 0) return;
    this.retryIsPlanned = true;
    this.env.loop.soon(() => {
      this.retryIsPlanned = false;
      this.retry();
    });
  };

  /** Sends what can be sent, oldest first, and fails what has waited too long. */
  retry(): void {
    const { env, requests } = this;
    const { lanes } = env;
    const nowMs = env.loop.now();
    const oldestFirst = requests.open.values().sort((a, b) => a.sequence - b.sequence);
    // Each request then sees only the older ones of its lane.
    for (const request of oldestFirst) lanes.countParked(request, -1);
    for (const request of oldestFirst) {
      const link = env.linkFor(request);
      const reason = link === undefined ? env.whyGiveUp(request, nowMs) : undefined;
      lanes.countParked(request, 1);
      if (reason !== undefined) requests.reject(request, reason);
      if (link === undefined) continue;
      requests.remove(request);
      request.parkedAtMs = Infinity;
      request.refusal = undefined;
      link.calls.adopt(request);
    }
    if (this.size === 0) this.stopChecks();
  }

  fail(error: unknown, matches: (request: Request) => boolean): void {
    for (const request of this.requests.open.values()) if (matches(request)) this.requests.reject(request, error);
    if (this.size === 0) this.stopChecks();
  }

  private planCheck(): void {
    const { loop } = this.env;
    // After a round of reading, so that a stall of this process does not pass for the gateways' silence.
    this.cancelTimer ??= loop.after(CHECK_MS + this.size / REQUESTS_PER_CHECK_MS, () => loop.soon(this.check));
  }

  private readonly check = (): void => {
    this.stopChecks();
    this.retry();
    if (this.size > 0) this.planCheck();
  };

  private stopChecks(): void {
    this.cancelTimer?.();
    this.cancelTimer = undefined;
  }
}
