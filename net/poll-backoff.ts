import { availableParallelism } from 'node:os';

/** How long an event loop is kept turning for work that may come at once. */
export const POLL_WINDOW_MS = 0.3;
export const HAS_SPARE_CORE = availableParallelism() > 1;

const SKIPS_MAX = 256;

/** Decides whether to wait awake for work that may come at once. After each wait in vain it skips twice as many. */
export class PollBackoff {
  private skips = 0;
  private skipsLeft = 0;

  shouldWait(): boolean {
    if (this.skipsLeft === 0) return true;
    this.skipsLeft--;
    return false;
  }

  rewarded(): void {
    this.skips >>= 1;
  }

  disappointed(): void {
    this.skipsLeft = this.skips;
    this.skips = Math.min(SKIPS_MAX, 2 * this.skips + 1);
  }
}
