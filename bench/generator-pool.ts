import { Piscina } from 'piscina';
import { Latencies } from './latency.js';
import type { Scope } from './scope.js';
import type { Encoded, Load, Service } from './systems.js';

/** One thread that stays, so that the code compiled during the warm-up is the code that is measured. */
export function generatorPool(module: URL): Piscina {
  return new Piscina({ filename: module.href, minThreads: 1, maxThreads: 1, atomics: 'disabled' });
}

export interface Server {
  url: string;
  /** The certificate to trust, in PEM. */
  ca?: string;
}

/** `module` exports the tasks `fill`, `cycle` and `sum`, which reach the server. */
export function driveService(scope: Scope, module: URL, server: Server): Service {
  const pool = generatorPool(module);
  scope.defer(() => {
    pool.destroy();
  });
  return {
    fill: (records) => pool.run({ ...records, ...server }, { name: 'fill' }),
    async cycle(job) {
      const load: Encoded<Load> = await pool.run({ ...job, ...server }, { name: 'cycle' });
      return { ...load, waits: new Latencies(load.waits) };
    },
    sum: (records) => pool.run({ ...records, ...server }, { name: 'sum' }),
  };
}
