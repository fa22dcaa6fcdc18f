import { ratePerSecond, type Service } from '../systems.js';
import { checkCount, type Workload } from './workload.js';

export function service(inFlight: number): Workload<Service> {
  return async (server, database, { keys, durationMs }) => {
    const records = { database, keys };
    await server.fill(records);
    let sum = keys;
    return async () => {
      const load = await server.cycle({ ...records, inFlight, durationMs });
      sum += load.operations;
      checkCount('the sum of the counters', await server.sum(records), sum);
      return { value: ratePerSecond(load), details: load.waits.summary() };
    };
  };
}
