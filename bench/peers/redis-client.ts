// A lock on Valkey or Redis, through node-redis where it is installed and otherwise through ioredis.
import { createRequire } from 'node:module';

const LOCK_LEASE_MS = '10000';
const REPLICA_TIMEOUT_MS = '10000';

// It gives no fence, as mainz does, since counting one would slow the peer down.
const LOCK_AND_READ = `
  if not redis.call('SET', KEYS[1], ARGV[1], 'NX', 'PX', '${LOCK_LEASE_MS}') then return false end
  return redis.call('GET', KEYS[2]) or ''`;

const STORE_AND_UNLOCK = `
  if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
  redis.call('SET', KEYS[2], ARGV[2])
  return redis.call('DEL', KEYS[1])`;

const UNLOCK = `
  if redis.call('GET', KEYS[1]) ~= ARGV[1] then return 0 end
  return redis.call('DEL', KEYS[1])`;

interface Link {
  send<Reply>(command: string[]): Promise<Reply>;
  close(): void;
}

export interface RedisClient extends Link {
  /** Null if the lock is busy, as for `lock`. */
  lockAndRead(lock: string, key: string, token: string): Promise<string | null>;
  /** 1 if the lock was still held, as for `unlock`. */
  storeAndUnlock(lock: string, key: string, token: string, value: string): Promise<number>;
  lock(lock: string, token: string): Promise<'OK' | null>;
  unlock(lock: string, token: string): Promise<number>;
}

function installedVersion(name: string): string | undefined {
  try {
    return (createRequire(import.meta.url)(`${name}/package.json`) as { version: string }).version;
  } catch {
    return undefined;
  }
}

/** Earlier ones lack the options that are used here. */
const NODE_REDIS_MAJOR_MIN = 5;

function nodeRedisVersion(): string | undefined {
  const version = installedVersion('redis');
  return parseInt(version ?? '') >= NODE_REDIS_MAJOR_MIN ? version : undefined;
}

export function describeLibrary(): string {
  const version = nodeRedisVersion();
  if (version !== undefined) return `node-redis ${version}`;
  const advice = 'which is slower and so flatters mainz; install the package redis beside mainz to use node-redis';
  return `ioredis ${installedVersion('ioredis')}, ${advice}`;
}

async function linkByNodeRedis(url: string): Promise<Link> {
  const { createClient } = await import('redis');
  // The default time limit on each command costs speed.
  const client = createClient({ url, socket: { reconnectStrategy: false }, commandOptions: { timeout: undefined } });
  // The commands under way fail with the same error.
  client.on('error', () => {});
  await client.connect();
  return {
    send: (command) => client.sendCommand(command),
    close() {
      if (client.isOpen) client.destroy();
    },
  };
}

async function linkByIoredis(url: string, pipelines: boolean): Promise<Link> {
  const { Redis } = await import('ioredis');
  const client = new Redis(url, { enableAutoPipelining: pipelines, lazyConnect: true, retryStrategy: () => null });
  await client.connect();
  return {
    send: <Reply>([name, ...args]: string[]) => client.call(name, ...args) as Promise<Reply>,
    close: () => client.disconnect(),
  };
}

/** Holds each reply back until the replica has the write. The commands of one turn of the event loop share a `WAIT`. */
function waitingForReplica({ send, close }: Link): Link {
  let waiting: Promise<number> | undefined;
  const waitAtEndOfTurn = (): Promise<number> =>
    new Promise((resolve) => {
      setImmediate(() => {
        waiting = undefined;
        resolve(send(['WAIT', '1', REPLICA_TIMEOUT_MS]));
      });
    });
  return {
    close,
    async send<Reply>(command: string[]) {
      // It comes first, so that the WAIT is queued before the library writes, and leaves in the same packet.
      waiting ??= waitAtEndOfTurn();
      const [replicas, reply] = await Promise.all([waiting, send<Reply>(command)]);
      if (replicas < 1) throw new Error('the replica did not confirm a write');
      return reply;
    },
  };
}

/** `isShared` says that several callers use it at once. ioredis would only delay a lone one by pipelining. */
export async function connectRedis(url: string, isShared: boolean, replicated = false): Promise<RedisClient> {
  const link = await (nodeRedisVersion() ? linkByNodeRedis(url) : linkByIoredis(url, isShared));
  const { send, close } = replicated ? waitingForReplica(link) : link;
  const [lockAndRead, storeAndUnlock, unlock] = await Promise.all(
    [LOCK_AND_READ, STORE_AND_UNLOCK, UNLOCK].map((script) => send<string>(['SCRIPT', 'LOAD', script])),
  );
  // Valkey 9 has a command that does the work of the script.
  const hasDelIfEq = await send(['DELIFEQ', 'absent', '']).then(
    () => true,
    () => false,
  );
  return {
    send,
    close,
    lockAndRead: (lock, key, token) => send(['EVALSHA', lockAndRead, '2', lock, key, token]),
    storeAndUnlock: (lock, key, token, value) => send(['EVALSHA', storeAndUnlock, '2', lock, key, token, value]),
    lock: (lock, token) => send(['SET', lock, token, 'NX', 'PX', LOCK_LEASE_MS]),
    unlock: (lock, token) => send(hasDelIfEq ? ['DELIFEQ', lock, token] : ['EVALSHA', unlock, '1', lock, token]),
  };
}

export function lockOf(key: string): string {
  return `!${key.slice(1)}`;
}

let tokenCount = 0;

/** Unique among the clients of this thread, which are all that the server has. */
export function newToken(): string {
  return String(tokenCount++);
}
