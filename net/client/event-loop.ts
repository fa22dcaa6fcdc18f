import { AnswerPoller } from './answer-poller.js';

/** A client's clock and timers. The simulator has its own. */
export interface EventLoop {
  /** Counts what all the clients on this loop have received. */
  messageCount: number;
  now(): number;
  /** Returns a function that cancels it. */
  after(delayMs: number, action: () => void): () => void;
  /** Runs `action` after the next round of reading. */
  soon(action: () => void): void;
  random(): number;
  createPoller(isWaiting: () => boolean): Pick<AnswerPoller, 'begin'>;
}

export const REAL_LOOP: EventLoop = {
  messageCount: 0,
  now: () => performance.now(),
  after(delayMs, action) {
    const timer = setTimeout(action, delayMs);
    return () => clearTimeout(timer);
  },
  soon(action) {
    setImmediate(action);
  },
  random: Math.random,
  createPoller: (isWaiting) => new AnswerPoller(isWaiting),
};

/** Ends early if the signal aborts. */
export function pause(loop: EventLoop, durationMs: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    if (signal.aborted) return resolve();
    const end = (): void => {
      cancel();
      signal.removeEventListener('abort', end);
      resolve();
    };
    const cancel = loop.after(durationMs, end);
    signal.addEventListener('abort', end);
  });
}
