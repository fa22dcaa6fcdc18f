import { median } from '../statistics.js';
import { ratePerSecond, type Service, type ServiceJob, type ServiceResult } from '../systems.js';
import { checkCount, type Sample, type Workload } from './workload.js';

export const LOADED_IN_FLIGHT = 256;
const PEAK_RUNS = 5;

function rateSample(load: ServiceResult): Sample {
  const { operations, clientCpuUs, serverCpuUs, waits } = load;
  const cpu: Sample['details'] = { clientCpuUs: clientCpuUs / operations };
  if (serverCpuUs !== null) cpu.serverCpuUs = serverCpuUs / operations;
  return { value: ratePerSecond(load), details: { ...waits.summary(), ...cpu } };
}

/** Fills the database, and returns a run that checks its counters. */
async function counting(server: Service, job: ServiceJob): Promise<(perSecond?: number) => Promise<Sample>> {
  await server.fill(job);
  let sum = job.keys;
  return async (perSecond) => {
    const load = await server.cycle({ ...job, perSecond });
    sum += load.operations;
    checkCount('the sum of the counters', await server.sum(job), sum);
    return rateSample(load);
  };
}

export function service(inFlight: number): Workload<Service> {
  return (server, database, { keys, durationMs }) => counting(server, { database, keys, inFlight, durationMs });
}

export function newKeys(inFlight: number): Workload<Service> {
  return async (server, database, { keys, durationMs }) =>
    async () => {
      const load = await server.lockNewKeys({ database, keys, inFlight, durationMs });
      checkCount('locks and records left behind', await server.leftovers(database), 0);
      return rateSample(load);
    };
}

/** The rate of the loaded row. The first runs are slow, and the median leaves them out. */
export async function peakPerSecond(...[server, database, settings]: Parameters<Workload<Service>>): Promise<number> {
  const run = await service(LOADED_IN_FLIGHT)(server, database, settings);
  const rates: number[] = [];
  while (rates.length < (settings.warmUp ? PEAK_RUNS : 1)) rates.push((await run()).value);
  return median(rates);
}

/** The figure is a percentile of the waits in an open loop. The rate is asked for when the first run starts. */
export function openLoop(percentile: 'p50Us' | 'p99Us', offered: () => Promise<number>): Workload<Service> {
  return async (server, database, { keys, durationMs }) => {
    const run = await counting(server, { database, keys, inFlight: LOADED_IN_FLIGHT, durationMs });
    return async () => {
      const offeredPerSecond = await offered();
      const { details } = await run(offeredPerSecond);
      return { value: details[percentile], details: { ...details, offeredPerSecond } };
    };
  };
}
