import { setTimeout as sleep } from 'node:timers/promises';
import type { OpenDriver } from '../load/driver.js';
import { connectRedis, keysOf, lockOf } from './redis-generator.js';

const PAUSE_MS_MAX = 16;

/** Unlike `Number`, it does not scan the padding, and takes no missing record for 0. */
const counterIn = (value: string | null): number => parseInt(value ?? '');

export const open: OpenDriver = async (job) => {
  const redis = await connectRedis(job.addresses[0], job.concurrency > 1);
  const keys = keysOf(job);
  const locks = keys.map(lockOf);
  const valueOf = (counter: number): string => String(counter).padEnd(job.valueBytes);

  return {
    create: (_, key) => redis.set(keys[key], valueOf(0)),
    async cycle(_, key) {
      let grant = await redis.lockAndRead(locks[key], keys[key], 'fence');
      // Redis has no queue. The holder is most often done by the first retry, so only later ones pause.
      for (let pauseMs = 0; grant === null; pauseMs = Math.min(2 * pauseMs || 1, PAUSE_MS_MAX)) {
        if (pauseMs > 0) await sleep(Math.random() * pauseMs);
        grant = await redis.lockAndRead(locks[key], keys[key], 'fence');
      }
      const stored = await redis.storeAndUnlock(locks[key], keys[key], grant[0], valueOf(counterIn(grant[1]) + 1));
      if (stored !== 1) throw new Error('Redis lost a lock');
    },
    read: (_, key) => redis.get(keys[key]).then(counterIn),
    close: () => redis.disconnect(),
  };
};
