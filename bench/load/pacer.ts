// A thread that wakes the generator when requests are due. Timers are a millisecond coarse, and a generator that spins
// takes a core from the servers.
import { type MessagePort, parentPort, workerData } from 'node:worker_threads';
import { libc } from '../../net/libc.js';
import { monotonicMs } from '../../workers/threads/clock.js';

export interface PacerData {
  tickMs: number;
  /** One word each. `isRinging` is set from a wake-up until the generator has seen it. */
  hasEnded: Int32Array;
  isRinging: Int32Array;
}

const PR_SET_TIMERSLACK = 29;
const LEAD_MS = 20;

const { tickMs, hasEnded, isRinging } = workerData as PacerData;
const port = parentPort as MessagePort;

// Linux would otherwise let each sleep run 50 µs over.
if (process.platform === 'linux') libc('int prctl(int, ...)')(PR_SET_TIMERSLACK, 'unsigned long', 1);

const startMs = monotonicMs() + LEAD_MS;
port.postMessage(startMs);
for (;;) {
  const sinceMs = monotonicMs() - startMs;
  const nextMs = Math.max(0, Math.ceil(sinceMs / tickMs)) * tickMs;
  if (Atomics.wait(hasEnded, 0, 0, nextMs - sinceMs) !== 'timed-out') break;
  if (Atomics.exchange(isRinging, 0, 1) === 0) port.postMessage(0);
}
