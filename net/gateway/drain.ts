import type { ClientConnection } from './client-connection.js';
import type { DrainNotice } from '../protocol/frames.js';

const POLL_MS = 10;

/** What the coordinator tells each shard's part of the gateway. */
export interface DrainOrder extends DrainNotice {
  durationMs: number;
  /** The gateway closes afterwards. Otherwise it stays open for administration. */
  isFinal: boolean;
}

export interface DrainEnvironment {
  readonly clients: ReadonlySet<ClientConnection>;
  /** Whether some HTTP request on a record has yet to be answered. */
  hasHttpCalls(): boolean;
}

/**
 * One shard's wait for its clients. They are told to go elsewhere, and are served as before for as long as one holds a
 * lock, since that job may need a second lock and have no other gateway. Then the waits are handed back, and new
 * requests refused.
 */
export class Drain {
  /** Requests that would start something new are refused. */
  isSealed = false;
  private readonly endsAtMs: number;
  private poller: NodeJS.Timeout | undefined;

  constructor(
    readonly order: DrainOrder,
    private readonly env: DrainEnvironment,
    private readonly onDrained: () => void,
  ) {
    this.endsAtMs = performance.now() + order.durationMs;
    this.poller = setTimeout(this.poll);
  }

  /** For how long locks still last. 0 once the wait is over. */
  get leftMs(): number {
    return this.poller === undefined ? 0 : Math.max(1, Math.floor(this.endsAtMs - performance.now()));
  }

  cancel(): void {
    clearTimeout(this.poller);
    this.poller = undefined;
  }

  private readonly poll = (): void => {
    const { env, order } = this;
    const clients = [...env.clients];
    const isLate = performance.now() >= this.endsAtMs;
    if (order.isFinal) for (const client of clients) client.sendAwayIfOld();
    const isBusy = clients.some((client) => client.holdsLocks) || (order.isFinal && env.hasHttpCalls());
    if (!this.isSealed && (!isBusy || isLate)) {
      this.isSealed = true;
      for (const client of clients) client.recall();
    }
    if (!isLate && (!this.isSealed || clients.some((client) => client.holdsLocks || client.isChanging))) {
      this.poller = setTimeout(this.poll, POLL_MS);
      return;
    }
    this.poller = undefined;
    if (!order.isFinal) for (const client of clients) client.tellDrain(this);
    this.onDrained();
  };
}
