// Runs on piscina, outside the node's process.
import type { Database } from '../../api/types.js';
import { connect } from '../../index.js';
import type { Server } from '../generator-pool.js';
import { cycleInLanes, visitEach } from '../lanes.js';
import type { Encoded, Load, Records, ServiceJob } from '../systems.js';
import { counterOf, incremented, keyOf, keysUpTo } from './counters.js';

const UNTIMED_IN_FLIGHT = 256;

async function withDatabase<T>(
  { url, database, ca }: Server & { database: string },
  body: (database: Database) => Promise<T>,
): Promise<T> {
  const client = await connect(url, { ca });
  try {
    return await body(await client.attach(database));
  } finally {
    await client.close();
  }
}

export function fill(records: Records & Server): Promise<void> {
  return withDatabase(records, (database) =>
    visitEach(records.keys, UNTIMED_IN_FLIGHT, (index) => database.store(keyOf(index), incremented(undefined))),
  );
}

export function cycle(job: ServiceJob & Server): Promise<Encoded<Load>> {
  const keys = keysUpTo(job.keys);
  return withDatabase(job, (database) =>
    cycleInLanes(job, async (index) => {
      const record = await database.fetchLocked(keys[index]);
      await record.storeUnlock(incremented(record.value));
    }),
  );
}

export function sum(records: Records & Server): Promise<number> {
  return withDatabase(records, async (database) => {
    let total = 0;
    await visitEach(records.keys, UNTIMED_IN_FLIGHT, async (index) => {
      const value = await database.fetch(keyOf(index));
      total += counterOf(value);
    });
    return total;
  });
}
