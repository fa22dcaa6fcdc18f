import { once } from 'node:events';
import { Worker } from 'node:worker_threads';
import { messageOf } from '../../api/errors.js';
import { monotonicMs } from '../../workers/threads/clock.js';
import { Latencies } from '../latency.js';
import { within } from '../time.js';
import type { PacerData } from './pacer.js';
import { Samples } from './samples.js';

const TICK_MS_MIN = 0.1;
/** How long after the end a backlog is still sent, and how long after that a reply may take. */
const BACKLOG_MS_MAX = 5000;
const REPLY_MS_MAX = 30_000;
const PAUSE_AFTER_ERROR_MS = 10;

export interface Plan {
  /** Null is a closed loop. */
  perSecond: number | null;
  durationMs: number;
}

/** Sends requests through a number of lanes, and times each from when it was due. */
export class Loop {
  readonly samples = new Samples();
  /** Of the generator itself: from when a request was due and had a lane, until it was sent. */
  readonly lateness = new Latencies();
  startMs = 0;
  elapsedMs = 0;
  operations = 0;
  errors = 0;
  firstError: string | null = null;
  readonly #freeLanes: number[];
  readonly #gapMs: number;
  readonly #total: number;
  readonly #sendingMs: number;
  #sent = 0;
  #fullUntilMs = 0;
  #onEnd = (): void => {};

  constructor(
    private readonly plan: Plan,
    private readonly laneCount: number,
    private readonly send: (lane: number) => Promise<unknown>,
    private readonly isStopped: () => boolean,
  ) {
    const { perSecond, durationMs } = plan;
    this.#freeLanes = Array.from({ length: laneCount }, (_, lane) => lane);
    this.#gapMs = perSecond === null ? 0 : 1000 / perSecond;
    this.#total = perSecond === null ? Infinity : Math.ceil((perSecond * durationMs) / 1000);
    this.#sendingMs = durationMs + (perSecond === null ? 0 : BACKLOG_MS_MAX);
  }

  async run(): Promise<void> {
    const ended = new Promise<true>((resolve) => {
      this.#onEnd = () => resolve(true);
    });
    const hasEnded = new Int32Array(new SharedArrayBuffer(4));
    try {
      this.startMs = this.plan.perSecond === null ? monotonicMs() : await this.#startPacer(hasEnded);
      this.#sendDue(monotonicMs());
      const inTime = await within(this.#sendingMs + REPLY_MS_MAX, ended);
      if (!inTime) throw new Error(`no reply within ${REPLY_MS_MAX / 1000} s of the end`);
    } finally {
      Atomics.store(hasEnded, 0, 1);
      Atomics.notify(hasEnded, 0);
    }
    this.elapsedMs = Math.max(this.plan.durationMs, monotonicMs() - this.startMs);
    if (this.plan.perSecond === null || this.#sent === this.#total) return;
    this.errors += this.#total - this.#sent;
    this.firstError ??= `still unsent ${BACKLOG_MS_MAX / 1000} s after the end`;
  }

  /** How long each request that was never sent had waited by the end. To leave them out would hide the worst stalls. */
  *unsentWaitsUs(): Generator<number> {
    if (this.plan.perSecond === null) return;
    for (let at = this.#sent; at < this.#total; at++) yield (this.elapsedMs - at * this.#gapMs) * 1000;
  }

  /** Returns the time of its first tick. */
  async #startPacer(hasEnded: Int32Array): Promise<number> {
    const isRinging = new Int32Array(new SharedArrayBuffer(4));
    const workerData: PacerData = { tickMs: this.#gapMs * Math.ceil(TICK_MS_MIN / this.#gapMs), hasEnded, isRinging };
    const pacer = new Worker(new URL('./pacer.js', import.meta.url), { workerData });
    const [startMs] = (await once(pacer, 'message')) as [number];
    // Not at once, or a stream of wake-ups could keep the event loop from its sockets.
    const listenAgain = (): void => {
      Atomics.store(isRinging, 0, 0);
      this.#sendDue(monotonicMs());
    };
    pacer.on('message', () => {
      setImmediate(listenAgain);
      this.#sendDue(monotonicMs());
    });
    return startMs;
  }

  #sendDue(nowMs: number): void {
    const mayNotSend = nowMs >= this.startMs + this.#sendingMs || this.isStopped();
    while (!mayNotSend && this.#sent < this.#total && this.#freeLanes.length > 0) {
      const dueMs = this.#gapMs === 0 ? nowMs : this.startMs + this.#sent * this.#gapMs;
      if (dueMs > nowMs) return;
      if (this.#gapMs > 0) this.lateness.recordUs(Math.max(0, nowMs - Math.max(dueMs, this.#fullUntilMs)) * 1000);
      this.#sent++;
      const lane = this.#freeLanes.pop() as number;
      this.send(lane).then(
        () => {
          this.operations++;
          this.#free(lane, this.#record(dueMs, true));
        },
        (error: unknown) => {
          this.errors++;
          this.firstError ??= messageOf(error);
          this.#record(dueMs, false);
          setTimeout(() => this.#free(lane, monotonicMs()), PAUSE_AFTER_ERROR_MS);
        },
      );
    }
    if (this.#freeLanes.length === this.laneCount) this.#onEnd();
  }

  #record(dueMs: number, succeeded: boolean): number {
    const nowMs = monotonicMs();
    this.samples.record(nowMs - this.startMs, (nowMs - dueMs) * 1000, succeeded);
    return nowMs;
  }

  #free(lane: number, nowMs: number): void {
    if (this.#freeLanes.push(lane) === 1) this.#fullUntilMs = nowMs;
    this.#sendDue(nowMs);
  }
}
