import { Latencies } from './latency.js';
import { Loop } from './load/loop.js';
import type { Encoded, ServiceJob, ServiceLoad } from './systems.js';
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

export function anyOf<T>(items: readonly T[]): T {
  return items[Math.floor(Math.random() * items.length)];
}

type Cycle = (index: number) => Promise<void>;
/** Gives the number of cycles and their encoded waits, once the clocks have been read. */
type Summarise = () => Pick<Encoded<ServiceLoad>, 'operations' | 'waits'>;

/** A closed loop. Each lane has keys of its own, so that a peer without lock queues never has to poll. */
async function cycleInLanes(job: ServiceJob, cycle: Cycle): Promise<Summarise> {
  const { keys, inFlight, durationMs } = job;
  const waits = new Latencies();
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
  return () => ({ operations: waits.count, waits: waits.encode() });
}

/** An open loop, in which a wait counts from when the cycle was due. It passes over the keys that are in use. */
async function cycleAtRate(job: ServiceJob, perSecond: number, cycle: Cycle): Promise<Summarise> {
  const { keys, inFlight, durationMs } = job;
  const isInUse = new Uint8Array(keys);
  let next = 0;
  const send = async (): Promise<void> => {
    do next = (next + 1) % keys;
    while (isInUse[next] === 1);
    const index = next;
    isInUse[index] = 1;
    try {
      await cycle(index);
    } finally {
      isInUse[index] = 0;
    }
  };
  const loop = new Loop({ perSecond, durationMs }, Math.min(inFlight, keys), send, () => false);
  await loop.run();
  if (loop.errors > 0) throw new Error(`${loop.errors} requests failed, the first with: ${loop.firstError}`);
  return () => ({ operations: loop.operations, waits: loop.samples.summary(durationMs, []).histogram });
}

/** Calls `cycle` with the indexes of keys, as the job says. One that fails ends the run. */
export async function runCycles(job: ServiceJob, cycle: Cycle): Promise<Encoded<ServiceLoad>> {
  const before = process.cpuUsage();
  const startedUs = nowUs();
  const summarise = await (job.perSecond ? cycleAtRate(job, job.perSecond, cycle) : cycleInLanes(job, cycle));
  const endedUs = nowUs();
  const { user, system } = process.cpuUsage(before);
  return { ...summarise(), startedUs, endedUs, clientCpuUs: user + system };
}
