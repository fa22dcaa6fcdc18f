import { performance } from 'node:perf_hooks';
import type { Doorbell } from '../threads/doorbell.js';
import { HAS_SPARE_CORE, PollBackoff } from '../../net/poll-backoff.js';

/** The longest that the thread's event loop is held up. */
const WAIT_MS = 0.3;
/** The part of that for which it spins for a lone answer, which spares the shard a system call and this thread a wake-up. */
const SPIN_MS = 0.15;

/** Blocks a moment for an answer before the thread sleeps in its event loop, since waking it there costs more. */
export class BlockingWait {
  private readonly backoff = new PollBackoff();
  private readonly spinBackoff = new PollBackoff();

  constructor(private readonly bell: Doorbell) {}

  awaitAnswer(openRequests: number, hasWork: () => boolean): boolean {
    if (hasWork()) return true;
    if (openRequests === 0 || !this.backoff.shouldWait()) return false;
    const spins = openRequests === 1 && HAS_SPARE_CORE && this.spinBackoff.shouldWait();
    if (!spins || !this.spin(hasWork)) this.bell.block(hasWork, spins ? WAIT_MS - SPIN_MS : WAIT_MS);
    if (hasWork()) {
      this.backoff.rewarded();
      return true;
    }
    this.backoff.disappointed();
    return false;
  }

  private spin(hasWork: () => boolean): boolean {
    this.bell.stayAwake();
    const endsAtMs = performance.now() + SPIN_MS;
    while (performance.now() < endsAtMs) {
      if (!hasWork()) continue;
      this.spinBackoff.rewarded();
      return true;
    }
    this.spinBackoff.disappointed();
    return false;
  }
}
