import { MainzError } from '../../api/errors.js';
import { Ask } from '../protocol/frames.js';
import type { Calls } from './calls.js';
import type { Heartbeats } from './heartbeats.js';
import { type Request, unanswered } from './request.js';

const IDLE_MS = 1000;
const BUSY_MS = 100;
/** The gateway times requests out. If it has not done so this much later, the client does. */
const TIMEOUT_GRACE_MS = 250;

export interface WatchdogEnvironment {
  /** Undefined while there is no connection. */
  readonly heartbeats: Heartbeats | undefined;
  readonly hasOtherGateways: boolean;
  heartbeat(): void;
  disconnect(cause: string): void;
  /** Why no gateway can be reached. */
  failure(): MainzError;
}

/** A client's only timer. It sends the heartbeats, and ends whatever has waited too long. */
export class Watchdog {
  private timer: NodeJS.Timeout | undefined = undefined;
  private dueAtMs = Infinity;
  /** The shortest lease that the timer is set for, or -1 if it is set for an idle client. */
  private pacedLeaseMs = -1;
  private isStopped = false;

  constructor(
    private readonly env: WatchdogEnvironment,
    private readonly calls: Calls,
    /** How long a call waits for a gateway to be found. */
    private readonly reconnectTimeoutMs: number,
  ) {}

  /** Makes sure that the timer suits a new request. */
  expect(leaseMs: number): void {
    if (this.pacedLeaseMs >= 0 && leaseMs >= this.pacedLeaseMs) return;
    this.pacedLeaseMs = leaseMs;
    this.plan(performance.now() + (this.env.heartbeats?.pace(leaseMs) ?? BUSY_MS));
  }

  /** Looks at everything by this time at the latest. */
  plan(atMs: number): void {
    if (atMs >= this.dueAtMs || this.isStopped) return;
    clearTimeout(this.timer);
    this.dueAtMs = atMs;
    this.timer = setTimeout(this.wake, Math.max(1, atMs - performance.now()));
  }

  /** An answer may have brought the end of the node's lease nearer. */
  heard(heartbeats: Heartbeats): void {
    if (this.calls.held.size > 0) this.plan(heartbeats.givesUpAtMs(Infinity));
  }

  stop(): void {
    this.isStopped = true;
    clearTimeout(this.timer);
  }

  /** The check follows a round of reading, so that it knows every answer that had come by the time it judges. */
  private readonly wake = (): void => {
    this.env.heartbeat();
    setImmediate(this.check, performance.now());
  };

  private readonly check = (nowMs: number): void => {
    if (this.isStopped) return;
    const { env, calls } = this;
    if (env.heartbeats?.isSilent(nowMs)) env.disconnect('the gateway stopped answering');
    const { heartbeats } = env;
    let leaseMs = Infinity;
    let dueAtMs = Infinity;
    let wantsRecords = false;
    for (const request of calls.requests.open.values()) {
      leaseMs = Math.min(leaseMs, request.leaseMs);
      wantsRecords ||= request.type !== Ask.status && request.type !== Ask.administer;
      if (heartbeats === undefined) this.checkStranded(request, nowMs);
      else if (nowMs > request.endsAtMs + TIMEOUT_GRACE_MS) this.timeOut(request);
    }
    for (const lock of calls.held.values()) {
      const givesUpAtMs = heartbeats?.givesUpAtMs(lock.leaseMs) ?? 0;
      if (nowMs >= givesUpAtMs) calls.surrender(lock, 'the gateway did not confirm its lease in time');
      else dueAtMs = Math.min(dueAtMs, givesUpAtMs);
      leaseMs = Math.min(leaseMs, lock.leaseMs);
    }
    if (wantsRecords && env.hasOtherGateways && heartbeats?.isCutOff())
      env.disconnect("the gateway's node has no lease");
    const isIdle = calls.requests.open.size + calls.held.size === 0;
    this.pacedLeaseMs = isIdle ? -1 : leaseMs;
    this.dueAtMs = Infinity;
    this.plan(Math.min(dueAtMs, nowMs + (isIdle ? IDLE_MS : (heartbeats?.pace(leaseMs) ?? BUSY_MS))));
  };

  private checkStranded(request: Request, nowMs: number): void {
    request.strandedAtMs = Math.min(request.strandedAtMs, nowMs);
    const isOver = nowMs >= Math.min(request.endsAtMs, request.strandedAtMs + this.reconnectTimeoutMs);
    if (isOver) this.calls.abandon(request, this.env.failure());
  }

  private timeOut(request: Request): void {
    const cause = 'the gateway did not answer within the timeout';
    this.calls.abandon(request, this.calls.isInDoubt(request) ? unanswered(cause) : new MainzError('TIMEOUT', cause));
  }
}
