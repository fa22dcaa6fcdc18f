import { setTimeout as sleep } from 'node:timers/promises';
import type { OpenDriver } from '../load/driver.js';
import { counterIn, keysOf, valueOf } from '../text-records.js';
import { connectRedis, lockOf, newToken } from './redis-client.js';

const PAUSE_MS_MAX = 16;

export const open: OpenDriver = async (job) => {
  const redis = await connectRedis(job.addresses[0], job.concurrency > 1);
  const keys = keysOf(job);
  const locks = keys.map(lockOf);

  return {
    create: (_, key) => redis.send(['SET', keys[key], valueOf(0, job.valueBytes)]),
    async cycle(_, key) {
      const token = newToken();
      let found = await redis.lockAndRead(locks[key], keys[key], token);
      // Redis has no queue. The holder is most often done by the first retry, so only later ones pause.
      for (let pauseMs = 0; found === null; pauseMs = Math.min(2 * pauseMs || 1, PAUSE_MS_MAX)) {
        if (pauseMs > 0) await sleep(Math.random() * pauseMs);
        found = await redis.lockAndRead(locks[key], keys[key], token);
      }
      const value = valueOf(counterIn(found) + 1, job.valueBytes);
      const stored = await redis.storeAndUnlock(locks[key], keys[key], token, value);
      if (stored !== 1) throw new Error('Redis lost a lock');
    },
    read: (_, key) => redis.send<string | null>(['GET', keys[key]]).then(counterIn),
    close: redis.close,
  };
};
