import { Piscina } from 'piscina';
import { cpuTimeUs } from './cpu-time.js';
import { Latencies } from './latency.js';
import type { Daemon } from './peers/daemon.js';
import type { Scope } from './scope.js';
import type { Encoded, Service, ServiceJob, ServiceLoad, ServiceResult } from './systems.js';

/** One thread that stays, so that the code compiled during the warm-up is the code that is measured. */
export function generatorPool(module: URL): Piscina {
  return new Piscina({ filename: module.href, minThreads: 1, maxThreads: 1, atomics: 'disabled' });
}

export interface Server {
  /** One for each client. */
  urls: string[];
  route?: boolean;
  /** A write is answered only once a second server has it. */
  replicated?: boolean;
  /** The certificate to trust, in PEM. */
  ca?: string;
}

/** `module` exports a task for each method of `Service`, which reaches the server. */
export function driveService(scope: Scope, module: URL, server: Server, daemons: readonly Daemon[]): Service {
  const pool = generatorPool(module);
  scope.defer(() => {
    pool.destroy();
  });
  const pids = daemons.map(({ pid }) => pid);
  async function measure(name: string, job: ServiceJob): Promise<ServiceResult> {
    const beforeUs = cpuTimeUs(pids);
    const load: Encoded<ServiceLoad> = await pool.run({ ...job, ...server }, { name });
    const afterUs = cpuTimeUs(pids);
    const serverCpuUs = beforeUs === null || afterUs === null ? null : afterUs - beforeUs;
    return { ...load, serverCpuUs, waits: new Latencies(load.waits) };
  }
  return {
    fill: (records) => pool.run({ ...records, ...server }, { name: 'fill' }),
    cycle: (job) => measure('cycle', job),
    lockNewKeys: (job) => measure('lockNewKeys', job),
    leftovers: (database) => pool.run({ database, ...server }, { name: 'leftovers' }),
    sum: (records) => pool.run({ ...records, ...server }, { name: 'sum' }),
  };
}
