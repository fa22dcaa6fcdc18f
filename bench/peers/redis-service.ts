import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { freePorts } from '../../net/free-ports.js';
import { driveService } from '../generator-pool.js';
import type { Scope } from '../scope.js';
import { LOOPBACK, type Service } from '../systems.js';
import { Daemon } from './daemon.js';
import { isOnPath, MissingPeer, outputOf } from './programs.js';
import { connectRedis, describeLibrary } from './redis-client.js';

export function redisName(): 'Valkey' | 'Redis' {
  return isOnPath('valkey-server') ? 'Valkey' : 'Redis';
}

function serverProgram(): string {
  const program = ['valkey-server', 'redis-server'].find(isOnPath);
  if (program === undefined) throw new MissingPeer('redis-server or valkey-server');
  return program;
}

/** Such as "Valkey 9.1.0 through node-redis 6.4.0". */
export async function describeRedis(): Promise<string> {
  const banner = await outputOf(serverProgram(), ['--version']);
  const [, name = redisName(), version = 'of an unknown version'] = /^(?:(\w+) )?server v=(\S+)/i.exec(banner) ?? [];
  return `${name} ${version} through ${describeLibrary()}`;
}

export async function startRedis(
  scope: Scope,
  flags: readonly string[] = [],
): Promise<{ url: string; daemon: Daemon }> {
  const program = serverProgram();
  const folder = scope.temporaryFolder();
  const [port] = await freePorts(1, LOOPBACK);
  // Nothing goes to disk, as with our volatile databases.
  const options = ['--bind', LOOPBACK, '--port', String(port), '--dir', folder, '--save', '', '--appendonly', 'no'];
  // redis.conf advises this where latency matters: rehashing in the background takes a millisecond at a time.
  options.push('--activerehashing', 'no', ...flags);
  const daemon = new Daemon(scope, [program, ...options], join(folder, 'redis.log'));
  await daemon.waitUntil('listening', async () => {
    const socket = connect(port, LOOPBACK);
    await once(socket, 'connect');
    socket.destroy();
  });
  return { url: `redis://${LOOPBACK}:${port}`, daemon };
}

/** Resolves once it confirms writes. */
async function startReplica(scope: Scope, primaryUrl: string): Promise<Daemon> {
  const { daemon } = await startRedis(scope, ['--replicaof', LOOPBACK, new URL(primaryUrl).port]);
  const primary = await connectRedis(primaryUrl, false);
  try {
    await primary.send(['CONFIG', 'SET', 'repl-diskless-sync-delay', '0']);
    await daemon.waitUntil('replicating', async () => {
      await primary.send(['SET', 'probe', '']);
      if ((await primary.send(['WAIT', '1', '100'])) !== 1) throw new Error('no confirmation yet');
    });
  } finally {
    primary.close();
  }
  return daemon;
}

export async function startRedisService(scope: Scope, clients = 1, replicated = false): Promise<Service> {
  const { url, daemon } = await startRedis(scope);
  const daemons = replicated ? [daemon, await startReplica(scope, url)] : [daemon];
  const urls = Array.from({ length: clients }, () => url);
  return driveService(scope, new URL('./redis-generator.js', import.meta.url), { urls, replicated }, daemons);
}
