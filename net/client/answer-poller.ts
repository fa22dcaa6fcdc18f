import { HAS_SPARE_CORE, PollBackoff, POLL_WINDOW_MS } from '../poll-backoff.js';

/** Keeps the event loop turning for a moment while a lone answer is due, since waking up costs as much as the request. */
export class AnswerPoller {
  private untilMs = 0;
  private isKept = false;
  private readonly backoff = new PollBackoff();

  constructor(private readonly isWaiting: () => boolean) {}

  /** A request has left, and no other is open. */
  begin(): void {
    if (this.isKept) this.backoff.rewarded();
    else if (!HAS_SPARE_CORE || !this.backoff.shouldWait()) return;
    else setImmediate(this.look);
    this.isKept = true;
    this.untilMs = performance.now() + POLL_WINDOW_MS;
  }

  private readonly look = (): void => {
    const isWaiting = this.isWaiting();
    if (isWaiting && performance.now() < this.untilMs) {
      setImmediate(this.look);
      return;
    }
    this.isKept = false;
    if (isWaiting) this.backoff.disappointed();
    else this.backoff.rewarded();
  };
}
