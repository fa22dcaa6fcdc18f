import { setMaxListeners } from 'node:events';
import { MainzError } from '../../api/errors.js';
import { Wish } from '../protocol/frames.js';
import { type EventLoop, pause } from './event-loop.js';
import type { GatewaySocket } from './gateway-socket.js';
import type { Connected } from './link.js';

const PAUSE_MS_MIN = 25;
const PAUSE_MS_MAX = 500;
/** A balancer that does not look at readiness may choose the wrong node first. */
const TRIES_OF_ONE_ADDRESS = 3;

/** An urgent round starts the next try after this long, beside one that has had no answer. */
const URGENT_WAIT_MS = 300;
const URGENT_PAUSE_MS_MAX = 200;

export interface Needs {
  needsServing: boolean;
  /** Locks on replicated records wait for the connection, and are lost in a few seconds. */
  isUrgent: boolean;
}

const NO_NEEDS: Needs = { needsServing: false, isUrgent: false };

export interface Wishes {
  headers?: Record<string, string>;
  shard?: number;
}

/** Opens a socket with the client's credentials. It rejects with a `MainzError`. */
export type Dial = (url: string, signal: AbortSignal, wishes: Wishes) => Promise<GatewaySocket>;

/** Finds a gateway that answers. It goes through the list in order, and on from the last one that it tried. */
export class Dialer {
  /** When the last round began that found none. */
  failedRoundAtMs = -Infinity;
  private next = 0;
  private readonly failures = new Map<string, MainzError>();
  private roundEndedAtMs = -Infinity;

  constructor(
    public urls: readonly string[],
    private readonly dial: Dial,
    private readonly loop: EventLoop,
  ) {}

  /** Why there is no connection. */
  get failure(): MainzError {
    const failures = [...this.failures.values()];
    const causes = failures.map(({ message }) => message).join('; ') || 'no answer';
    return (
      failures.find(({ code }) => code !== 'UNAVAILABLE' && code !== 'BUSY') ??
      new MainzError('UNAVAILABLE', `cannot reach a gateway: ${causes}`)
    );
  }

  /** Tries each gateway once. */
  private async round(signal: AbortSignal, { needsServing, isUrgent }: Needs): Promise<Connected | undefined> {
    const { urls, loop } = this;
    const startMs = loop.now();
    const wishes = needsServing ? { headers: { [Wish.serving]: '1' } } : {};
    for (const url of this.failures.keys()) if (!urls.includes(url)) this.failures.delete(url);
    const tries = (needsServing || isUrgent) && urls.length === 1 ? TRIES_OF_ONE_ADDRESS : urls.length;
    const over = new AbortController();
    setMaxListeners(0, over.signal);
    const end = (): void => over.abort();
    signal.addEventListener('abort', end);
    let connected: Connected | undefined;
    const tryNext = async (): Promise<void> => {
      const url = urls[this.next % urls.length];
      this.next = (this.next + 1) % urls.length;
      try {
        const socket = await this.dial(url, over.signal, wishes);
        if (connected !== undefined) return socket.terminate();
        connected = { socket, url };
        this.failures.clear();
        end();
      } catch (error) {
        if (connected === undefined && (!signal.aborted || !this.failures.has(url)))
          this.failures.set(url, error as MainzError);
      }
    };
    const attempts: Promise<void>[] = [];
    while (attempts.length < tries && !signal.aborted && connected === undefined) {
      const attempt = tryNext();
      attempts.push(attempt);
      await (isUrgent ? Promise.race([attempt, pause(loop, URGENT_WAIT_MS, over.signal)]) : attempt);
    }
    await Promise.all(attempts);
    end();
    signal.removeEventListener('abort', end);
    if (connected === undefined) this.failedRoundAtMs = startMs;
    return connected;
  }

  /** Goes round until a gateway answers, the signal aborts, or `givesUp` says so after a round. */
  async persist(
    signal: AbortSignal,
    givesUp: () => boolean,
    needs = (): Needs => NO_NEEDS,
  ): Promise<Connected | undefined> {
    const { loop } = this;
    // A gateway that accepts and hangs up, or refuses each call, must not make this a busy loop.
    if (loop.now() - this.roundEndedAtMs < PAUSE_MS_MAX) await pause(loop, PAUSE_MS_MIN, signal);
    for (let pauseMs = PAUSE_MS_MIN; !signal.aborted; pauseMs = Math.min(2 * pauseMs, PAUSE_MS_MAX)) {
      const connected = await this.round(signal, needs());
      this.roundEndedAtMs = loop.now();
      if (connected !== undefined || givesUp()) return connected;
      const longestMs = needs().isUrgent ? URGENT_PAUSE_MS_MAX : pauseMs;
      await pause(loop, Math.min(pauseMs, longestMs) * (0.5 + loop.random() / 2), signal);
    }
    return undefined;
  }
}
