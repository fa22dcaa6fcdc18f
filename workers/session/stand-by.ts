import type { Doorbell } from '../doorbell.js';
import { Patience } from '../../net/patience.js';

/** The longest that the thread's event loop is held up. */
const WAIT_MS = 0.3;

/** Blocks a moment for an answer before the thread sleeps in its event loop, since waking it there costs more. */
export class StandBy {
  private readonly patience = new Patience();

  constructor(private readonly bell: Doorbell) {}

  awaitAnswer(openRequests: number, hasWork: () => boolean): boolean {
    if (hasWork()) return true;
    if (openRequests === 0 || !this.patience.shouldWait()) return false;
    this.bell.block(hasWork, WAIT_MS);
    if (hasWork()) return (this.patience.rewarded(), true);
    this.patience.disappointed();
    return false;
  }
}
