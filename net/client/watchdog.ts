import { MainzError } from '../../api/errors.js';
import { Ask } from '../protocol/frames.js';
import type { Calls } from './calls.js';
import type { EventLoop } from './event-loop.js';
import type { Heartbeats } from './heartbeats.js';
import { type Request, unanswered } from './request.js';

const IDLE_MS = 1000;
/** The gateway times requests out. If it has not done so this much later, the client does. */
const TIMEOUT_GRACE_MS = 250;

export interface WatchdogEnvironment {
  heartbeat(): void;
  disconnect(cause: string): void;
  /** Calls wait at a gateway whose node has been without a lease for a while. */
  onCutOff(): void;
  /** After each check that finds no request and no lock. */
  onIdle(nowMs: number): void;
}

/** A link's only timer. It sends the heartbeats, and ends whatever has waited too long. */
export class Watchdog {
  private cancelTimer: (() => void) | undefined = undefined;
  private dueAtMs = Infinity;
  private wokeAtMs = 0;
  /** The shortest lease that the timer is set for, or -1 if it is set for an idle link. */
  private pacedLeaseMs = -1;
  private isStopped = false;

  constructor(
    private readonly env: WatchdogEnvironment,
    private readonly loop: EventLoop,
    private readonly calls: Calls,
    private readonly heartbeats: Heartbeats,
  ) {}

  /** Makes sure that the timer suits a new request. */
  expect(leaseMs: number): void {
    if (this.pacedLeaseMs >= 0 && leaseMs >= this.pacedLeaseMs) return;
    this.pacedLeaseMs = leaseMs;
    this.plan(this.loop.now() + this.heartbeats.pace(leaseMs));
  }

  /** Looks at everything by this time at the latest. */
  plan(atMs: number): void {
    if (atMs >= this.dueAtMs || this.isStopped) return;
    this.cancelTimer?.();
    this.dueAtMs = atMs;
    this.cancelTimer = this.loop.after(Math.max(1, atMs - this.loop.now()), this.wake);
  }

  /** An answer may have brought the end of the node's lease nearer. */
  heard(): void {
    if (this.calls.held.size > 0) this.plan(this.heartbeats.givesUpAtMs(Infinity));
  }

  stop(): void {
    this.isStopped = true;
    this.cancelTimer?.();
  }

  /** The check follows a round of reading, so that it knows every answer that had come by the time it judges. */
  private readonly wake = (): void => {
    this.env.heartbeat();
    this.wokeAtMs = this.loop.now();
    this.loop.soon(this.check);
  };

  private readonly check = (): void => {
    if (this.isStopped) return;
    const { env, calls, heartbeats, wokeAtMs: nowMs } = this;
    const open = calls.requests.open.values();
    const usesHolds = open.some((request) => request.usesHold);
    const isUrgent = usesHolds && calls.held.size === 0 && !open.some((request) => request.changes);
    if (heartbeats.isSilent(nowMs, isUrgent)) return env.disconnect('the gateway stopped answering');
    let leaseMs = Infinity;
    let dueAtMs = Infinity;
    let wantsRecords = false;
    for (const request of open) {
      leaseMs = Math.min(leaseMs, request.leaseMs);
      wantsRecords ||= request.type !== Ask.status && request.type !== Ask.administer;
      if (nowMs > request.endsAtMs + TIMEOUT_GRACE_MS) this.timeOut(request);
    }
    for (const lock of calls.held.values()) {
      const givesUpAtMs = heartbeats.givesUpAtMs(lock.leaseMs);
      if (nowMs >= givesUpAtMs) calls.surrender(lock, 'the gateway did not confirm its lease in time');
      else dueAtMs = Math.min(dueAtMs, givesUpAtMs);
      leaseMs = Math.min(leaseMs, lock.leaseMs);
    }
    const { isIdle } = calls;
    this.pacedLeaseMs = isIdle ? -1 : leaseMs;
    this.dueAtMs = Infinity;
    this.plan(Math.min(dueAtMs, nowMs + (isIdle ? IDLE_MS : heartbeats.pace(leaseMs))));
    if (isIdle) env.onIdle(nowMs);
    else if (wantsRecords && heartbeats.isCutOff(usesHolds)) env.onCutOff();
  };

  private timeOut(request: Request): void {
    const cause = 'the gateway did not answer within the timeout';
    this.calls.abandon(request, request.changes ? unanswered(cause) : new MainzError('TIMEOUT', cause));
  }
}
