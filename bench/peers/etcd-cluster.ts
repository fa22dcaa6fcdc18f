import { join } from 'node:path';
import { freePorts } from '../../net/free-ports.js';
import { driveService } from '../generator-pool.js';
import type { Scope } from '../scope.js';
import { LOOPBACK, NODE_COUNT, type Service } from '../systems.js';
import { Daemon } from './daemon.js';
import { MissingPeer, outputOf, requirePrograms } from './programs.js';

const HEALTH_TIMEOUT_MS = 2000;
/** The most that etcd's manual suggests. The history of large values could fill the default of 2 GiB. */
const QUOTA_BYTES = 8 * 2 ** 30;

export async function startEtcd(scope: Scope, count: number): Promise<{ urls: string[]; daemons: Daemon[] }> {
  requirePrograms('etcd');
  try {
    import.meta.resolve('etcd3');
  } catch {
    throw new MissingPeer('the npm package etcd3');
  }
  const folder = scope.temporaryFolder();
  const peerUrls = (await freePorts(2 * count, LOOPBACK)).map((port) => `http://${LOOPBACK}:${port}`);
  const urls = peerUrls.splice(count);
  const daemons = urls.map((url, index) => {
    const options = {
      name: `member${index}`,
      'data-dir': join(folder, `member${index}`),
      'listen-client-urls': url,
      'advertise-client-urls': url,
      'listen-peer-urls': peerUrls[index],
      'initial-advertise-peer-urls': peerUrls[index],
      'initial-cluster': peerUrls.map((peerUrl, at) => `member${at}=${peerUrl}`).join(','),
      'auto-compaction-retention': '1m',
      'quota-backend-bytes': QUOTA_BYTES,
    };
    const flags = Object.entries(options).map(([name, value]) => `--${name}=${value}`);
    // etcd refuses a flag that a variable repeats, and other variables could point it at a real cluster.
    const env = Object.entries(process.env).filter(([name]) => !/^ETCD_(?!UNSUPPORTED_ARCH)/.test(name));
    return new Daemon(scope, ['etcd', ...flags], join(folder, `member${index}.log`), Object.fromEntries(env));
  });
  for (const [index, daemon] of daemons.entries()) {
    await daemon.waitUntil('healthy', async () => {
      const response = await fetch(`${urls[index]}/health`, { signal: AbortSignal.timeout(HEALTH_TIMEOUT_MS) });
      const text = await response.text();
      if (!response.ok) throw new Error(text);
    });
    // The disk priority that etcd's tuning guide advises, for every thread of the group. Only Linux has the program.
    await outputOf('ionice', ['-c2', '-n0', '-P', String(daemon.pid)]).catch(() => {});
  }
  return { urls, daemons };
}

export async function startEtcdService(scope: Scope): Promise<Service> {
  const { urls, daemons } = await startEtcd(scope, NODE_COUNT);
  return driveService(scope, new URL('./etcd-generator.js', import.meta.url), { urls }, daemons);
}

/** Such as "etcd 3.4.23". */
export async function describeEtcd(): Promise<string> {
  const [, version = 'of an unknown version'] =
    /^etcd Version: (\S+)/m.exec(await outputOf('etcd', ['--version'])) ?? [];
  return `etcd ${version}`;
}
