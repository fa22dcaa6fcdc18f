import { setTimeout as sleep } from 'node:timers/promises';
import { MainzError } from '../../api/errors.js';
import { type Credentials, dial } from './dial.js';
import type { GatewaySocket } from './gateway-socket.js';

const PAUSE_MS_MIN = 25;
const PAUSE_MS_MAX = 500;

/** Finds a gateway that answers. It goes through the list in order, and on from the last one that it tried. */
export class Dialer {
  private next = 0;
  private readonly failures = new Map<string, MainzError>();
  private connectedAtMs = -Infinity;

  constructor(
    readonly urls: readonly string[],
    private readonly credentials: Credentials,
  ) {}

  /** Why there is no connection. */
  get failure(): MainzError {
    const failures = [...this.failures.values()];
    const causes = failures.map(({ message }) => message).join('; ') || 'no answer';
    return (
      failures.find(({ code }) => code !== 'UNAVAILABLE') ??
      new MainzError('UNAVAILABLE', `cannot reach a gateway: ${causes}`)
    );
  }

  /** Tries each gateway once. */
  async round(signal: AbortSignal): Promise<GatewaySocket | undefined> {
    for (let count = 0; count < this.urls.length && !signal.aborted; count++) {
      const url = this.urls[this.next];
      this.next = (this.next + 1) % this.urls.length;
      try {
        const socket = await dial(url, this.credentials, signal);
        this.failures.clear();
        this.connectedAtMs = performance.now();
        return socket;
      } catch (error) {
        if (!signal.aborted || !this.failures.has(url)) this.failures.set(url, error as MainzError);
      }
    }
    return undefined;
  }

  /** Goes round until a gateway answers, the signal aborts, or `givesUp` says so after a round. */
  async persist(signal: AbortSignal, givesUp: () => boolean): Promise<GatewaySocket | undefined> {
    // A gateway that accepts and hangs up must not make this a busy loop.
    if (performance.now() - this.connectedAtMs < PAUSE_MS_MAX) await pause(PAUSE_MS_MIN, signal);
    for (let pauseMs = PAUSE_MS_MIN; !signal.aborted; pauseMs = Math.min(2 * pauseMs, PAUSE_MS_MAX)) {
      const socket = await this.round(signal);
      if (socket !== undefined || givesUp()) return socket;
      await pause(pauseMs * (0.5 + Math.random() / 2), signal);
    }
    return undefined;
  }
}

function pause(durationMs: number, signal: AbortSignal): Promise<void> {
  return sleep(durationMs, undefined, { signal }).catch(() => undefined);
}
