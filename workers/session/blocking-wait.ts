import type { Doorbell } from '../threads/doorbell.js';
import { PollBackoff } from '../../net/poll-backoff.js';

/** The longest that the thread's event loop is held up. */
const WAIT_MS = 0.3;

/** Blocks a moment for an answer before the thread sleeps in its event loop, since waking it there costs more. */
export class BlockingWait {
  private readonly backoff = new PollBackoff();

  constructor(private readonly bell: Doorbell) {}

  awaitAnswer(openRequests: number, hasWork: () => boolean): boolean {
    if (hasWork()) return true;
    if (openRequests === 0 || !this.backoff.shouldWait()) return false;
    this.bell.block(hasWork, WAIT_MS);
    if (hasWork()) {
      this.backoff.rewarded();
      return true;
    }
    this.backoff.disappointed();
    return false;
  }
}
