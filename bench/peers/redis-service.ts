import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { freePorts } from '../../net/free-ports.js';
import { driveService } from '../generator-pool.js';
import type { Scope } from '../scope.js';
import { LOOPBACK, type Service } from '../systems.js';
import { Daemon } from './daemon.js';
import { isOnPath, MissingPeer, outputOf } from './programs.js';
import { describeLibrary } from './redis-client.js';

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

export async function startRedis(scope: Scope): Promise<{ url: string; daemon: Daemon }> {
  const program = serverProgram();
  const folder = scope.temporaryFolder();
  const [port] = await freePorts(1, LOOPBACK);
  // Nothing goes to disk, as with our volatile databases.
  const options = ['--bind', LOOPBACK, '--port', String(port), '--dir', folder, '--save', '', '--appendonly', 'no'];
  // redis.conf advises this where latency matters: rehashing in the background takes a millisecond at a time.
  options.push('--activerehashing', 'no');
  const daemon = new Daemon(scope, [program, ...options], join(folder, 'redis.log'));
  await daemon.waitUntil('listening', async () => {
    const socket = connect(port, LOOPBACK);
    await once(socket, 'connect');
    socket.destroy();
  });
  return { url: `redis://${LOOPBACK}:${port}`, daemon };
}

export async function startRedisService(scope: Scope, clients = 1): Promise<Service> {
  const { url, daemon } = await startRedis(scope);
  const urls = Array.from({ length: clients }, () => url);
  return driveService(scope, new URL('./redis-generator.js', import.meta.url), { urls }, [daemon]);
}
