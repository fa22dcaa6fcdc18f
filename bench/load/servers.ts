import { startDaemons } from '../mainz/daemons.js';
import { startCtdbDaemons } from '../peers/ctdb-daemons.js';
import { CtdbLoad } from '../peers/ctdb-load.js';
import { startEtcd } from '../peers/etcd-cluster.js';
import { describeRedis, redisName, startRedis } from '../peers/redis-service.js';
import type { Scope } from '../scope.js';
import type { Target } from './driver.js';
import type { LoadSettings, Peer } from './settings.js';

export interface Servers extends Target {
  /** Of processes or their groups. Empty if they are not ours. */
  pids: (number | undefined)[];
  leader?(): Promise<{ node: number; kill(): void }>;
}

const driverAt = (path: string): string => new URL(path, import.meta.url).href;

async function startMainz(scope: Scope, { named, nodes: count, shards }: LoadSettings): Promise<Servers> {
  const driver = driverAt('./mainz-driver.js');
  if (named) return { driver, addresses: named.gateways, credentials: named.credentials, isNamed: true, pids: [] };
  const flags = shards === undefined ? [] : ['--shards', String(shards)];
  const { daemons, urls, statuses } = await startDaemons(scope, count, flags);
  return {
    driver,
    addresses: urls,
    pids: daemons.map(({ pid }) => pid),
    async leader() {
      const node = (await statuses()).findIndex(({ self, leader }) => self === leader);
      return { node, kill: () => daemons[node].signal('SIGKILL') };
    },
  };
}

export interface System {
  name: string;
  /** Its version and its client's. */
  describe?(): Promise<string>;
  start(scope: Scope, settings: LoadSettings): Promise<Servers>;
}

export const SYSTEMS: Record<Peer | 'mainz', System> = {
  mainz: { name: 'mainz', start: startMainz },
  redis: {
    name: redisName(),
    describe: describeRedis,
    async start(scope) {
      const { url, daemon } = await startRedis(scope);
      return { driver: driverAt('../peers/redis-driver.js'), addresses: [url], pids: [daemon.pid] };
    },
  },
  etcd: {
    name: 'etcd',
    async start(scope, { nodes }) {
      const { urls, daemons } = await startEtcd(scope, nodes);
      return { driver: driverAt('../peers/etcd-driver.js'), addresses: urls, pids: daemons.map(({ pid }) => pid) };
    },
  },
  ctdbd: {
    name: 'ctdbd',
    async start(scope, settings) {
      const nodes = await startCtdbDaemons(scope, settings.nodes);
      const { program } = await CtdbLoad.compile(scope);
      const addresses = nodes.map(({ socketPath }) => socketPath);
      const pids = nodes.map(({ daemon }) => daemon.pid);
      return { driver: driverAt('../peers/ctdb-driver.js'), addresses, program, pids };
    },
  },
};
