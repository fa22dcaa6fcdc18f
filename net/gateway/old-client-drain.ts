import type { Frame } from '../../engine/wire/frame.js';

/** How long an old client's jobs get to end before it is given the locks that it has asked for since. */
const PAUSE_MS = 500;
const DELAYED_MAX = 1024;

export interface OldClient {
  readonly holdsLocks: boolean;
  /** It holds no lock, and no answer is due that it could not ask for again. */
  readonly isAtRest: boolean;
  startLock(frame: Frame): void;
  recall(): void;
  sendAway(): void;
}

/**
 * Drains a client of mainz.1, which cannot be told. It takes its waits elsewhere only by ending its connection, and that
 * costs it its locks. So its new locks are held back until it has none, though not for long, as a job may need a second.
 */
export class OldClientDrain {
  private delayed: Frame[] = [];
  private pauseEndsAtMs = performance.now() + PAUSE_MS;

  constructor(private readonly client: OldClient) {}

  /** Returns false if the request has to start now. */
  delay(lockRequest: Frame): boolean {
    if (this.delayed.length === DELAYED_MAX || lockRequest.value.length > 0) return false;
    this.delayed.push(lockRequest.clone());
    return true;
  }

  poll(isFinal: boolean): void {
    const { client } = this;
    const isDue = performance.now() >= this.pauseEndsAtMs;
    if (isFinal && client.isAtRest) return client.sendAway();
    // A node that is being taken out by a command can fetch no record, so those waits would never end.
    if (!isFinal && (isDue || !client.holdsLocks)) client.recall();
    if (!isDue) return;
    this.pauseEndsAtMs = performance.now() + PAUSE_MS;
    for (const frame of this.delayed.splice(0)) client.startLock(frame);
  }
}
