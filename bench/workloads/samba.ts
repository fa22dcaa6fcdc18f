import { total } from '../statistics.js';
import type { SmbService } from '../systems.js';
import type { Workload } from './workload.js';

const TEST = 'smb2.bench.path-contention-shared';

/** Six SMB clients open and close one path. smbtorture prints the rate of each second. */
export const sambaOpen: Workload<SmbService> = (service, _database, settings) =>
  Promise.resolve(async () => {
    const printed = await service.torture(TEST, ['nprocs=6', `timelimit=${settings.warmUp ? 4 : 2}`]);
    const rates = [...printed.matchAll(/open\[num\/s=(\d+)/g)].map((match) => Number(match[1]));
    if (rates.length === 0 || !printed.includes('success:'))
      throw new Error(`check failed: ${TEST} printed ${printed}`);
    return { value: total(rates) / rates.length, details: {} };
  });
