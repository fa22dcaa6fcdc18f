import { performance } from 'node:perf_hooks';
import { HAS_SPARE_CORE, PollBackoff, POLL_WINDOW_MS } from '../../net/poll-backoff.js';
import { giveWay } from '../threads/give-way.js';

/** Keeps a shard's event loop turning for a moment while someone uses it one request at a time. */
export class Poller {
  isPolling = false;
  private untilMs = 0;
  private isExtended = false;
  private readonly backoff = new PollBackoff();

  constructor(
    private readonly look: () => void,
    private readonly sleep: () => void,
  ) {}

  extend(): void {
    this.isExtended = true;
    if (this.isPolling) return this.backoff.rewarded();
    this.isPolling = HAS_SPARE_CORE && this.backoff.shouldWait();
    if (this.isPolling) setImmediate(this.poll);
  }

  private readonly poll = (): void => {
    this.look();
    const now = performance.now();
    if (this.isExtended) this.untilMs = now + POLL_WINDOW_MS;
    this.isExtended = false;
    if (now < this.untilMs) {
      // Where cores are few, the thread that is to send the next request may be waiting for this one.
      giveWay();
      setImmediate(this.poll);
      return;
    }
    this.isPolling = false;
    this.backoff.disappointed();
    this.sleep();
  };
}
