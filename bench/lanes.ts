import { Latencies } from './latency.js';
import type { Encoded, Load, ServiceJob } from './systems.js';
import { nowUs } from './time.js';

/** Visits each index below `count` once, with `inFlight` visits under way. */
export async function visitEach(
  count: number,
  inFlight: number,
  visit: (index: number) => Promise<void>,
): Promise<void> {
  let next = 0;
  const lane = async (): Promise<void> => {
    while (next < count) await visit(next++);
  };
  await Promise.all(Array.from({ length: inFlight }, lane));
}

/** A closed loop. Each lane has keys of its own, so that a peer without lock queues never has to poll. */
export async function cycleInLanes(job: ServiceJob, cycle: (index: number) => Promise<void>): Promise<Encoded<Load>> {
  const { keys, inFlight, durationMs } = job;
  const waits = new Latencies();
  const startedUs = nowUs();
  const endsAtMs = performance.now() + durationMs;
  const lane = async (first: number): Promise<void> => {
    let index = first;
    for (let beganMs = performance.now(); beganMs < endsAtMs;) {
      await cycle(index);
      const endedMs = performance.now();
      waits.recordUs((endedMs - beganMs) * 1000);
      beganMs = endedMs;
      index = index + inFlight < keys ? index + inFlight : first;
    }
  };
  await Promise.all(Array.from({ length: Math.min(inFlight, keys) }, (_, first) => lane(first)));
  return { operations: waits.count, startedUs, endedUs: nowUs(), waits: waits.encode() };
}
