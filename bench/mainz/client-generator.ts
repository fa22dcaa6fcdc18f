// Runs on piscina, outside the node's process.
import type { Database } from '../../api/types.js';
import { connect } from '../../index.js';
import { cycleInLanes, visitEach } from '../lanes.js';
import type { Encoded, Load, Records, ServiceJob } from '../systems.js';
import { counterOf, incremented, keyOf, keysUpTo } from './counters.js';

const UNTIMED_IN_FLIGHT = 256;

async function withDatabase<T>(url: string, name: string, body: (database: Database) => Promise<T>): Promise<T> {
  const client = await connect(url);
  try {
    return await body(await client.attach(name));
  } finally {
    await client.close();
  }
}

export function fill({ url, ...records }: Records & { url: string }): Promise<void> {
  return withDatabase(url, records.database, (database) =>
    visitEach(records.keys, UNTIMED_IN_FLIGHT, (index) => database.store(keyOf(index), incremented(undefined))),
  );
}

export function cycle({ url, ...job }: ServiceJob & { url: string }): Promise<Encoded<Load>> {
  const keys = keysUpTo(job.keys);
  return withDatabase(url, job.database, (database) =>
    cycleInLanes(job, async (index) => {
      const record = await database.fetchLocked(keys[index]);
      await record.storeUnlock(incremented(record.value));
    }),
  );
}

export function sum({ url, ...records }: Records & { url: string }): Promise<number> {
  return withDatabase(url, records.database, async (database) => {
    let total = 0;
    await visitEach(records.keys, UNTIMED_IN_FLIGHT, async (index) => {
      const value = await database.fetch(keyOf(index));
      total += counterOf(value);
    });
    return total;
  });
}
