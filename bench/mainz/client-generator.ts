// Runs on piscina, outside the nodes' processes.
import type { Connection, Database } from '../../api/types.js';
import { connect } from '../../index.js';
import type { Server } from '../generator-pool.js';
import { anyOf, runCycles, visitEach } from '../lanes.js';
import type { Encoded, Records, ServiceJob, ServiceLoad } from '../systems.js';
import { counterIn, keysOf, newKey, prefixOf, valueOf } from '../text-records.js';

const UNTIMED_IN_FLIGHT = 256;
const decoder = new TextDecoder();

/** A thread drives one service, and its clients stay connected between runs, as an application's do. */
let connecting: Promise<Connection[]> | undefined;

function clientsOf({ urls, ca, route }: Server): Promise<Connection[]> {
  const options = { ca, route };
  connecting ??= Promise.all(urls.map((url) => connect(url, options)));
  return connecting;
}

async function attachEach(task: Server & { database: string }): Promise<Database[]> {
  const { database, replicated } = task;
  return Promise.all((await clientsOf(task)).map((client) => client.attach(database, { replicated })));
}

export async function fill(records: Records & Server): Promise<void> {
  const databases = await attachEach(records);
  const keys = keysOf(records);
  await visitEach(keys.length, UNTIMED_IN_FLIGHT, (index) => anyOf(databases).store(keys[index], valueOf(1)));
}

export async function cycle(job: ServiceJob & Server): Promise<Encoded<ServiceLoad>> {
  const databases = await attachEach(job);
  const keys = keysOf(job);
  return runCycles(job, async (index) => {
    const record = await anyOf(databases).fetchLocked(keys[index]);
    await record.storeUnlock(valueOf(counterIn(decoder.decode(record.value)) + 1));
  });
}

export async function lockNewKeys(job: ServiceJob & Server): Promise<Encoded<ServiceLoad>> {
  const databases = await attachEach(job);
  const prefix = prefixOf(job.database);
  return runCycles(job, async () => {
    const record = await anyOf(databases).fetchLocked(newKey(prefix));
    if (record.value !== undefined) throw new Error('check failed: a new key has a value');
    await record.unlock();
  });
}

/** It locks, since a plain read may leave a read-only copy behind, which the next run would have to revoke. */
export async function sum(records: Records & Server): Promise<number> {
  const databases = await attachEach(records);
  const keys = keysOf(records);
  let total = 0;
  await visitEach(keys.length, UNTIMED_IN_FLIGHT, async (index) => {
    const record = await anyOf(databases).fetchLocked(keys[index]);
    total += counterIn(decoder.decode(record.value));
    await record.unlock();
  });
  return total;
}

export async function leftovers(task: Server & { database: string }): Promise<number> {
  const [[client], [database]] = [await clientsOf(task), await attachEach(task)];
  let count = (await client.locks()).filter((lock) => lock.database === task.database).length;
  for (const records = database.traverse(); !(await records.next()).done;) count++;
  return count;
}
