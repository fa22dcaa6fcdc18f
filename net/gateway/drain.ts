import type { ClientConnection } from './client-connection.js';
import type { DrainNotice } from '../protocol/frames.js';

const POLL_MS = 10;

/** What the coordinator tells each shard's part of the gateway. */
export interface DrainOrder extends DrainNotice {
  durationMs: number;
  /** The gateway closes afterwards. Otherwise it stays open for administration. */
  isFinal: boolean;
  /** The second step, once no shard's clients hold a lock. A job's other calls may be on any shard. */
  seals: boolean;
}

export interface DrainEnvironment {
  readonly clients: ReadonlySet<ClientConnection>;
  /** Whether some HTTP request on a record has yet to be answered. */
  hasHttpCalls(): boolean;
}

/**
 * One shard's wait for its clients. They are told to go elsewhere, and are served as before for as long as one holds a
 * lock, since that job may need further calls and have no other gateway. Then the waits are handed back, new requests
 * are refused, and the changes that are under way finish.
 */
export class Drain {
  private readonly endsAtMs: number;
  private poller: NodeJS.Timeout | undefined;

  constructor(
    readonly order: DrainOrder,
    private readonly env: DrainEnvironment,
    private readonly onDone: () => void,
  ) {
    this.endsAtMs = performance.now() + order.durationMs;
    this.poller = setTimeout(this.poll);
  }

  /** Requests that would start something new are refused. */
  get isSealed(): boolean {
    return this.order.seals;
  }

  /** For how long locks still last. 0 once the wait is over. */
  get leftMs(): number {
    const isOver = this.isSealed && this.poller === undefined;
    return isOver ? 0 : Math.max(1, Math.floor(this.endsAtMs - performance.now()));
  }

  cancel(): void {
    clearTimeout(this.poller);
    this.poller = undefined;
  }

  private readonly poll = (): void => {
    const { env, order, isSealed } = this;
    for (const client of [...env.clients]) client.pollDrain(order.isFinal);
    const clients = [...env.clients];
    if (isSealed) for (const client of clients) client.recall();
    const isBusy =
      clients.some((client) => client.holdsLocks || (isSealed && client.isChanging)) ||
      (order.isFinal && env.hasHttpCalls());
    if (isBusy && performance.now() < this.endsAtMs) {
      this.poller = setTimeout(this.poll, POLL_MS);
      return;
    }
    this.poller = undefined;
    if (isSealed && !order.isFinal) for (const client of clients) client.tellDrain(this);
    this.onDone();
  };
}
