import { once } from 'node:events';
import { connect } from 'node:net';
import { join } from 'node:path';
import { freePorts } from '../../net/free-ports.js';
import { driveService } from '../generator-pool.js';
import type { Scope } from '../scope.js';
import { LOOPBACK, type Service } from '../systems.js';
import { Daemon } from './daemon.js';
import { requirePrograms } from './programs.js';

export async function startRedis(scope: Scope): Promise<{ url: string; daemon: Daemon }> {
  requirePrograms('redis-server');
  const folder = scope.temporaryFolder();
  const [port] = await freePorts(1, LOOPBACK);
  // Nothing goes to disk, as with our volatile databases.
  const options = ['--bind', LOOPBACK, '--port', String(port), '--dir', folder, '--save', '', '--appendonly', 'no'];
  // redis.conf advises this where latency matters: rehashing in the background takes a millisecond at a time.
  options.push('--activerehashing', 'no');
  const daemon = new Daemon(scope, ['redis-server', ...options], join(folder, 'redis.log'));
  await daemon.waitUntil('listening', async () => {
    const socket = connect(port, LOOPBACK);
    await once(socket, 'connect');
    socket.destroy();
  });
  return { url: `redis://${LOOPBACK}:${port}`, daemon };
}

export async function startRedisService(scope: Scope): Promise<Service> {
  const { url } = await startRedis(scope);
  return driveService(scope, new URL('./redis-generator.js', import.meta.url), { url });
}
