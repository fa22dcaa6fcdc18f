import { setTimeout as sleep } from 'node:timers/promises';

/**
 * The pause between probes that ask nodes for a state that lasts. Asking more often would take the processor from the
 * nodes that are getting there.
 */
export const STATUS_PAUSE_MS = 50;

/** Polls until `probe` returns something truthy, and returns that. A probe that throws is tried again. */
export async function waitFor(what, probe, timeoutMs = 30_000, pauseMs = 10) {
  const endsAtMs = performance.now() + timeoutMs;
  let cause;
  while (performance.now() < endsAtMs) {
    try {
      const result = await probe();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    await sleep(pauseMs);
  }
  throw new Error(`gave up waiting for ${what}`, { cause });
}
