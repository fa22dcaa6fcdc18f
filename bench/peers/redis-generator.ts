// Runs on piscina. Keys and values are ASCII strings, which ioredis sends faster than buffers.
import { Redis } from 'ioredis';
import { cycleInLanes } from '../lanes.js';
import { type Encoded, KEY_BYTES, type Load, type Records, type ServiceJob, VALUE_BYTES } from '../systems.js';

const LOCK_LEASE_MS = 10_000;

// The fence doubles as the lock's token.
const LOCK_AND_READ = `
  local fence = redis.call('INCR', KEYS[3])
  if not redis.call('SET', KEYS[1], fence, 'NX', 'PX', ${LOCK_LEASE_MS}) then return false end
  return {fence, redis.call('GET', KEYS[2])}`;

const STORE_AND_UNLOCK = `
  if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
  redis.call('SET', KEYS[2], ARGV[2])
  return redis.call('DEL', KEYS[1])`;

interface LockingRedis extends Redis {
  lockAndRead(lock: string, key: string, fences: string): Promise<[fence: number, value: string | null] | null>;
  storeAndUnlock(lock: string, key: string, fence: number, value: string): Promise<number>;
}

export async function connectRedis(url: string, pipelines: boolean): Promise<LockingRedis> {
  const redis = new Redis(url, { enableAutoPipelining: pipelines, lazyConnect: true, retryStrategy: () => null });
  redis.defineCommand('lockAndRead', { numberOfKeys: 3, lua: LOCK_AND_READ });
  redis.defineCommand('storeAndUnlock', { numberOfKeys: 2, lua: STORE_AND_UNLOCK });
  await redis.connect();
  return redis as LockingRedis;
}

async function withRedis<T>(url: string, pipelines: boolean, body: (redis: LockingRedis) => Promise<T>): Promise<T> {
  const redis = await connectRedis(url, pipelines);
  try {
    return await body(redis);
  } finally {
    redis.disconnect();
  }
}

export function lockOf(key: string): string {
  return `!${key.slice(1)}`;
}

export function keysOf({ database, keys }: Records): string[] {
  return Array.from(
    { length: keys },
    (_, index) => database + index.toString(36).padStart(KEY_BYTES - database.length, '.'),
  );
}

export async function fill({ url, ...records }: Records & { url: string }): Promise<void> {
  await withRedis(url, false, (redis) =>
    redis.mset(new Map(keysOf(records).map((key) => [key, '1'.padEnd(VALUE_BYTES)]))),
  );
}

export function cycle({ url, ...job }: ServiceJob & { url: string }): Promise<Encoded<Load>> {
  const keys = keysOf(job);
  const locks = keys.map(lockOf);
  // A lone caller has nobody to share a write with, and auto-pipelining would only delay it.
  return withRedis(url, job.inFlight > 1, (redis) =>
    cycleInLanes(job, async (index) => {
      const grant = await redis.lockAndRead(locks[index], keys[index], 'fence');
      if (grant === null) throw new Error('Redis found a lock busy that nobody else uses');
      const value = String(Number(grant[1]) + 1).padEnd(VALUE_BYTES);
      const stored = await redis.storeAndUnlock(locks[index], keys[index], grant[0], value);
      if (stored !== 1) throw new Error('Redis lost a lock');
    }),
  );
}

export function sum({ url, ...records }: Records & { url: string }): Promise<number> {
  return withRedis(url, false, async (redis) => {
    const values = await redis.mget(keysOf(records));
    return values.reduce((total, value) => total + Number(value), 0);
  });
}
