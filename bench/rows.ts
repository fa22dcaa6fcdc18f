import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { MainzError } from '../api/errors.js';
import {
  startMainzCluster,
  startMainzService,
  startMainzServiceWithTls,
  startNodesWithFunctions,
  startNodesWithoutDelegations,
} from './mainz/mainz-systems.js';
import { startCtdbCluster } from './peers/ctdb-cluster.js';
import { startRedisService } from './peers/redis-service.js';
import { startSmbService } from './peers/smbd.js';

import type { Settings } from './settings.js';
import type { Stage, Start } from './stage.js';
import type { Cluster, Service, SmbService } from './systems.js';
import { append, hotRead } from './workloads/contention.js';
import { failover, recovery } from './workloads/failures.js';
import { hot, local, migrate } from './workloads/records.js';
import { sambaOpen } from './workloads/samba.js';
import { service } from './workloads/service.js';
import type { Run, Workload } from './workloads/workload.js';

/** A ratio of our figure to the peer's, or a figure of our own. A rate must reach it; a time must not pass it. */
export type Goal = { ratio: number } | { value: number };

export type SetUp = (stage: Stage, database: string, settings: Settings) => Promise<Run>;

export interface Row {
  name: string;
  /** Rows of one group share their systems. */
  group: 'records' | 'gateway' | 'contention' | 'socket' | 'smbd' | 'tls' | 'metrics' | 'recovery' | 'failover';
  unit: 'perSecond' | 'microseconds';
  peerName: string;
  /** Runs that do not count. Each node has several roles, and V8 takes about a second of each to compile it. */
  warmUps: number;
  first?: Goal;
  target?: Goal;
  /** How often both sides start anew. Two starts of one system differ by enough to hide a few percent. */
  starts?: number;
  /** The goals count only at no less than the peer's rate. */
  atPeerRate?: boolean;
  ours: SetUp;
  peer: SetUp;
}

type Sides = Pick<Row, 'peerName' | 'ours' | 'peer'>;

function on<System>(start: Start<System>, workload: Workload<System>): SetUp {
  return async (stage, database, settings) => workload(await stage.shared(start), database, settings);
}

function againstCtdb(workload: Workload<Cluster>): Sides {
  return { peerName: 'ctdbd', ours: on(startMainzCluster, workload), peer: on(startCtdbCluster, workload) };
}

function againstRedis(workload: Workload<Service>): Sides {
  return { peerName: 'Redis', ours: on(startMainzService, workload), peer: on(startRedisService, workload) };
}

function againstNoDelegations(mode: Parameters<typeof hotRead>[0]): Sides {
  return {
    peerName: 'no delegations',
    ours: on(startNodesWithFunctions, hotRead(mode)),
    peer: on(startNodesWithoutDelegations, hotRead(mode)),
  };
}

const STAND_IN = [process.execPath, fileURLToPath(new URL('../cli/main.js', import.meta.url)), 'ctdbd'];
const startStandIn: Start<Cluster> = (scope) => startCtdbCluster(scope, STAND_IN);
const startSmbOnStandIn: Start<SmbService> = (scope) => startSmbService(scope, STAND_IN);

function inPlaceOfCtdb(workload: Workload<Cluster>): Sides {
  return { ...againstCtdb(workload), ours: on(startStandIn, workload) };
}

const startEncrypted: Start<Cluster> = (scope) => startMainzCluster(scope, { secret: randomUUID() });
const startClusterWithoutMetrics: Start<Cluster> = (scope) => startMainzCluster(scope, { metrics: false });
const startServiceWithoutMetrics: Start<Service> = (scope) => startMainzService(scope, { metrics: false });

function costOfTls<System>(
  workload: Workload<System>,
  ours: Start<System>,
  peer: Start<System>,
): Sides & Pick<Row, 'group'> {
  return { group: 'tls', peerName: 'no TLS', ours: on(ours, workload), peer: on(peer, workload) };
}

function costOfMetrics<System>(
  workload: Workload<System>,
  ours: Start<System>,
  peer: Start<System>,
): Omit<Row, 'name' | 'warmUps'> {
  const sides = { peerName: 'no metrics', ours: on(ours, workload), peer: on(peer, workload) };
  return { group: 'metrics', unit: 'perSecond', starts: 20, ...sides };
}

function failoverRow(role: 'follower' | 'leader', fault: 'killed' | 'frozen'): Row {
  const workload = failover(role, fault === 'killed' ? 'SIGKILL' : 'SIGSTOP');
  return {
    name: `${role}-${fault}`,
    group: 'failover',
    // Each run has a new cluster, which an earlier run cannot warm.
    warmUps: 0,
    unit: 'microseconds',
    peerName: 'ctdbd',
    ours: (_, database, settings) => workload(startMainzCluster, database, settings),
    peer: (_, database, settings) => workload(startCtdbCluster, database, settings),
  };
}

// prettier-ignore
const WORKLOADS: readonly Row[] = [
  { name: 'local', warmUps: 2, group: 'records', unit: 'perSecond', ...againstCtdb(local), peerName: 'libtdb' },
  { name: 'migrate', warmUps: 3, group: 'records', unit: 'microseconds', ...againstCtdb(migrate(1, 'median')) },
  { name: 'migrate-many', warmUps: 9, group: 'records', unit: 'perSecond', ...againstCtdb(migrate(64, 'rate')) },
  { name: 'hot', warmUps: 2, group: 'records', unit: 'microseconds', atPeerRate: true, ...againstCtdb(hot) },
  { name: 'service', warmUps: 3, group: 'gateway', unit: 'perSecond', ...againstRedis(service(256)) },
  { name: 'service-one', warmUps: 2, group: 'gateway', unit: 'perSecond', ...againstRedis(service(1)) },
  { name: 'delegation', warmUps: 2, group: 'contention', unit: 'perSecond', ...againstNoDelegations('readOneWrites') },
  { name: 'delegation-all-write', warmUps: 2, group: 'contention', unit: 'perSecond', ...againstNoDelegations('readAllWrite') },
  { name: 'append', warmUps: 4, group: 'contention', unit: 'perSecond', peerName: 'fetchLocked', ours: on(startNodesWithFunctions, append('appendByFunction')), peer: on(startNodesWithFunctions, append('appendByLock')) },
  { name: 'samba-migrate', warmUps: 3, group: 'socket', unit: 'microseconds', ...inPlaceOfCtdb(migrate(1, 'median')) },
  { name: 'samba-migrate-many', warmUps: 9, group: 'socket', unit: 'perSecond', ...inPlaceOfCtdb(migrate(64, 'rate')) },
  { name: 'samba-open', warmUps: 2, group: 'smbd', unit: 'perSecond', peerName: 'ctdbd', ours: on(startSmbOnStandIn, sambaOpen), peer: on(startSmbService, sambaOpen) },
  { name: 'tls-migrate', warmUps: 3, unit: 'microseconds', ...costOfTls(migrate(1, 'median'), startEncrypted, startMainzCluster) },
  { name: 'tls-migrate-many', warmUps: 9, unit: 'perSecond', ...costOfTls(migrate(64, 'rate'), startEncrypted, startMainzCluster) },
  { name: 'tls-service', warmUps: 3, unit: 'perSecond', ...costOfTls(service(256), startMainzServiceWithTls, startMainzService) },
  { name: 'tls-service-one', warmUps: 2, unit: 'perSecond', ...costOfTls(service(1), startMainzServiceWithTls, startMainzService) },
  { name: 'metrics-local', warmUps: 2, ...costOfMetrics(local, startMainzCluster, startClusterWithoutMetrics) },
  { name: 'metrics-migrate-many', warmUps: 9, ...costOfMetrics(migrate(64, 'rate'), startMainzCluster, startClusterWithoutMetrics) },
  { name: 'metrics-service', warmUps: 3, ...costOfMetrics(service(256), startMainzService, startServiceWithoutMetrics) },
  { name: 'recovery', warmUps: 1, group: 'recovery', unit: 'microseconds', ...againstCtdb(recovery) },
  failoverRow('follower', 'killed'),
  failoverRow('leader', 'killed'),
  failoverRow('follower', 'frozen'),
  failoverRow('leader', 'frozen'),
];

// The compiler leaves the file where it is, outside dist/.
const GOALS = JSON.parse(readFileSync(new URL('../../perf/targets.json', import.meta.url), 'utf8')) as Record<
  string,
  Pick<Row, 'first' | 'target'>
>;
const ROWS = WORKLOADS.map((row): Row => ({ ...row, ...GOALS[row.name] }));

const NAMED_GROUPS: readonly Row['group'][] = ['tls', 'metrics', 'failover'];

/** The named rows, in the table's order. Without a name, those that take seconds and not minutes. */
export function selectRows(names: readonly string[]): Row[] {
  if (names.length === 0) return ROWS.filter((row) => row.group === 'records' || row.group === 'gateway');
  const wanted = new Set(names.map((name) => name.toLowerCase()));
  const known = [...ROWS.map((row) => row.name), ...NAMED_GROUPS, 'all'];
  for (const name of wanted) {
    if (!known.includes(name)) {
      throw new MainzError('INVALID', `there is no row ${JSON.stringify(name)}; choose from ${known.join(', ')}`);
    }
  }
  return ROWS.filter(
    (row) => wanted.has('all') || wanted.has(row.name) || (NAMED_GROUPS.includes(row.group) && wanted.has(row.group)),
  );
}
