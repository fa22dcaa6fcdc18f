import { setTimeout as sleep } from 'node:timers/promises';

/** Polls until `probe` returns something truthy, and returns that. A probe that throws is tried again. */
export async function waitFor(what, probe, timeoutMs = 30_000) {
  const endsAtMs = performance.now() + timeoutMs;
  let cause;
  while (performance.now() < endsAtMs) {
    try {
      const result = await probe();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    await sleep(10);
  }
  throw new Error(`gave up waiting for ${what}`, { cause });
}
