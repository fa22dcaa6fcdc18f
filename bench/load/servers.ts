import { readdirSync, readFileSync } from 'node:fs';
import { freePorts } from '../../net/free-ports.js';
import { waitUntilWhole } from '../mainz/mainz-systems.js';
import { NodeProcess } from '../mainz/node-process.js';
import { startCtdbDaemons } from '../peers/ctdb-daemons.js';
import { CtdbLoad } from '../peers/ctdb-load.js';
import { startEtcd } from '../peers/etcd-cluster.js';
import { startRedis } from '../peers/redis-service.js';
import type { Scope } from '../scope.js';
import { total } from '../statistics.js';
import { LEASE_MS, LOOPBACK } from '../systems.js';
import type { Target } from './driver.js';
import type { LoadSettings, Peer } from './settings.js';

const US_PER_CLOCK_TICK = 10_000;

export interface Servers extends Target {
  /** Of processes or their groups. Empty if they are not ours. */
  pids: (number | undefined)[];
  leader?(): Promise<{ node: number; kill(): void }>;
}

const driverAt = (path: string): string => new URL(path, import.meta.url).href;

async function startMainz(scope: Scope, { named, nodes: count, shards }: LoadSettings): Promise<Servers> {
  const driver = driverAt('./mainz-driver.js');
  if (named) return { driver, addresses: named.gateways, credentials: named.credentials, isNamed: true, pids: [] };
  const peers = (await freePorts(count, LOOPBACK)).map((port) => `${LOOPBACK}:${port}`);
  const nodes = peers.map(() => new NodeProcess(scope));
  const options = { serve: `${LOOPBACK}:0`, shards, leaseMs: LEASE_MS };
  const gateways = await Promise.all(
    nodes.map((node, index) => node.call('start', count > 1 ? { ...options, listen: peers[index], peers } : options)),
  );
  await waitUntilWhole(nodes);
  return {
    driver,
    addresses: gateways as string[],
    pids: nodes.map(({ pid }) => pid),
    async leader() {
      const node = (await waitUntilWhole(nodes)).findIndex(({ self, leader }) => self === leader);
      return { node, kill: () => nodes[node].signal('SIGKILL') };
    },
  };
}

export interface System {
  name: string;
  start(scope: Scope, settings: LoadSettings): Promise<Servers>;
}

export const SYSTEMS: Record<Peer | 'mainz', System> = {
  mainz: { name: 'mainz', start: startMainz },
  redis: {
    name: 'Redis',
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

/** What these processes, their groups and their finished children have used so far. Null where that is not known. */
export function cpuTimeUs(pids: Servers['pids']): number | null {
  if (pids.length === 0 || process.platform !== 'linux') return null;
  let ticks = 0;
  for (const pid of readdirSync('/proc').map(Number).filter(Boolean)) {
    try {
      const stat = readFileSync(`/proc/${pid}/stat`, 'latin1');
      // From the third field of proc_pid_stat(5) on: the group is the fifth, and the times the 14th to 17th.
      const fields = stat
        .slice(stat.lastIndexOf(')') + 2)
        .split(' ')
        .map(Number);
      if (pids.includes(pid) || pids.includes(fields[2])) ticks += total(fields.slice(11, 15));
    } catch {
      // It has ended.
    }
  }
  return ticks * US_PER_CLOCK_TICK;
}
