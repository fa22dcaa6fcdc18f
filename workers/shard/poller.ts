import { performance } from 'node:perf_hooks';
import { HAS_SPARE_CORE, PollBackoff, POLL_WINDOW_MS } from '../../net/poll-backoff.js';
import { giveWay } from '../threads/give-way.js';

/** A client takes longer to fill a batch than to make one request. */
const BATCH_WINDOW_MS = 2 * POLL_WINDOW_MS;
/** If giving way takes this long, another thread has used the core. */
const CONTENDED_MS = 0.02;
/** How long the wait for batches then stays off. */
const CONTENDED_PAUSE_MS = 10;

/**
 * Keeps a shard's event loop turning for a moment after a request, since waking the shard costs the sender as much as a
 * dozen requests. It waits for batches only on a core that no other thread wants.
 */
export class Poller {
  isPolling = false;
  private untilMs = 0;
  private isExtended = false;
  private isForBatches = false;
  private batchesResumeAtMs = 0;
  private readonly backoff = new PollBackoff();

  constructor(
    private readonly look: () => void,
    private readonly sleep: () => void,
  ) {}

  extend(isLone = true): void {
    if (!isLone && performance.now() < this.batchesResumeAtMs) return;
    this.isExtended = true;
    this.isForBatches = !isLone;
    if (this.isPolling) return this.backoff.rewarded();
    this.isPolling = HAS_SPARE_CORE && this.backoff.shouldWait();
    if (this.isPolling) setImmediate(this.poll);
  }

  private readonly poll = (): void => {
    this.look();
    const now = performance.now();
    if (this.isExtended) this.untilMs = now + (this.isForBatches ? BATCH_WINDOW_MS : POLL_WINDOW_MS);
    this.isExtended = false;
    if (now >= this.untilMs) {
      this.backoff.disappointed();
      return this.stop();
    }
    // Where cores are few, the thread that is to send the next request may be waiting for this one.
    giveWay();
    if (this.isForBatches && performance.now() - now > CONTENDED_MS) {
      this.batchesResumeAtMs = now + CONTENDED_PAUSE_MS;
      return this.stop();
    }
    setImmediate(this.poll);
  };

  private stop(): void {
    this.isPolling = false;
    this.sleep();
  }
}
