import { performance } from 'node:perf_hooks';
import { HAS_SPARE_CORE, Patience, POLL_WINDOW_MS } from '../../net/patience.js';

/** Keeps a shard's event loop turning for a moment while someone uses it one request at a time. */
export class Poller {
  isPolling = false;
  private untilMs = 0;
  private isExtended = false;
  private readonly patience = new Patience();

  constructor(
    private readonly look: () => void,
    private readonly sleep: () => void,
  ) {}

  extend(): void {
    this.isExtended = true;
    if (this.isPolling) return this.patience.rewarded();
    this.isPolling = HAS_SPARE_CORE && this.patience.shouldWait();
    if (this.isPolling) setImmediate(this.poll);
  }

  private readonly poll = (): void => {
    this.look();
    const now = performance.now();
    if (this.isExtended) this.untilMs = now + POLL_WINDOW_MS;
    this.isExtended = false;
    if (now < this.untilMs) return void setImmediate(this.poll);
    this.isPolling = false;
    this.patience.disappointed();
    this.sleep();
  };
}
