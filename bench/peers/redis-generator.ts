// Runs on piscina. It does with Valkey or Redis what client-generator.ts does with mainz.
import type { Server } from '../generator-pool.js';
import { anyOf, runCycles } from '../lanes.js';
import { total } from '../statistics.js';
import type { Encoded, Records, ServiceJob, ServiceLoad } from '../systems.js';
import { counterIn, keysOf, newKey, prefixOf, valueOf } from '../text-records.js';
import { connectRedis, lockOf, newToken, type RedisClient } from './redis-client.js';

const BUSY = 'Redis found a lock busy that nobody else uses';
const LOST = 'Redis lost a lock';

const connecting = new Map<boolean, Promise<RedisClient[]>>();

function clientsOf({ urls, replicated }: Server, isShared = false): Promise<RedisClient[]> {
  const clients = connecting.get(isShared) ?? Promise.all(urls.map((url) => connectRedis(url, isShared, replicated)));
  connecting.set(isShared, clients);
  return clients;
}

export async function fill(records: Records & Server): Promise<void> {
  const [client] = await clientsOf(records);
  await Promise.all(keysOf(records).map((key) => client.send(['SET', key, valueOf(1)])));
}

export async function cycle(job: ServiceJob & Server): Promise<Encoded<ServiceLoad>> {
  const clients = await clientsOf(job, job.inFlight > 1);
  const keys = keysOf(job);
  const locks = keys.map(lockOf);
  return runCycles(job, async (index) => {
    const client = anyOf(clients);
    const token = newToken();
    const found = await client.lockAndRead(locks[index], keys[index], token);
    if (found === null) throw new Error(BUSY);
    const value = valueOf(counterIn(found) + 1);
    if ((await client.storeAndUnlock(locks[index], keys[index], token, value)) !== 1) throw new Error(LOST);
  });
}

export async function lockNewKeys(job: ServiceJob & Server): Promise<Encoded<ServiceLoad>> {
  const clients = await clientsOf(job, job.inFlight > 1);
  const prefix = prefixOf(job.database);
  return runCycles(job, async () => {
    const client = anyOf(clients);
    const key = newKey(prefix);
    const token = newToken();
    if ((await client.lock(key, token)) === null) throw new Error(BUSY);
    if ((await client.unlock(key, token)) !== 1) throw new Error(LOST);
  });
}

export async function sum(records: Records & Server): Promise<number> {
  const [client] = await clientsOf(records);
  const values = await Promise.all(keysOf(records).map((key) => client.send<string | null>(['GET', key])));
  return total(values.map(counterIn));
}

export async function leftovers(task: Server & { database: string }): Promise<number> {
  const [client] = await clientsOf(task);
  return (await client.send<string[]>(['KEYS', `${prefixOf(task.database)}*`])).length;
}
