import { randomUUID } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { MainzError } from '../api/errors.js';
import { FLOOR_ROWS } from './floor/floor-rows.js';
import { MAINZ } from './mainz/daemons.js';
import { startMainzService, startMainzServiceWithTls } from './mainz/mainz-service.js';
import { startMainzCluster, startNodesWithFunctions, startNodesWithoutDelegations } from './mainz/mainz-systems.js';
import { startCtdbCluster } from './peers/ctdb-cluster.js';
import { startSmbService } from './peers/smbd.js';
import { FIRST_SERVICE_ROWS, REPLICATED_ROWS, SERVICE_ROWS } from './service-rows.js';
import type { Settings } from './settings.js';
import { on, type Stage, type Start } from './stage.js';
import type { Cluster, Service, SmbService } from './systems.js';
import { append, hotRead } from './workloads/contention.js';
import { failover, recovery } from './workloads/failures.js';
import { hot, local, migrate } from './workloads/records.js';
import { replicatedFailover } from './workloads/replicated-failover.js';
import { sambaOpen } from './workloads/samba.js';
import { service } from './workloads/service.js';
import type { Run, Workload } from './workloads/workload.js';

/** A ratio of our figure to the peer's, or a figure of our own. A rate must reach it; a time must not pass it. */
export type Goal = { ratio: number } | { value: number };

export type SetUp = (stage: Stage, database: string, settings: Settings) => Promise<Run>;

export interface Row {
  name: string;
  /** Rows of one group share their systems. */
  group:
    | 'records'
    | 'one-node'
    | 'balanced'
    | 'routed'
    | 'replicated'
    | 'contention'
    | 'socket'
    | 'smbd'
    | 'tls'
    | 'metrics'
    | 'recovery'
    | 'failover'
    | 'floor';
  unit: 'perSecond' | 'microseconds';
  peerName: string;
  /** Names the peer's version and its client. */
  describePeer?(): Promise<string>;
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

function againstCtdb(workload: Workload<Cluster>): Sides {
  return { peerName: 'ctdbd', ours: on(startMainzCluster, workload), peer: on(startCtdbCluster, workload) };
}

function againstNoDelegations(mode: Parameters<typeof hotRead>[0]): Sides {
  return {
    peerName: 'no delegations',
    ours: on(startNodesWithFunctions, hotRead(mode)),
    peer: on(startNodesWithoutDelegations, hotRead(mode)),
  };
}

const STAND_IN = [...MAINZ, 'ctdbd'];
const startStandIn: Start<Cluster> = (scope) => startCtdbCluster(scope, STAND_IN);
const startSmbOnStandIn: Start<SmbService> = (scope) => startSmbService(scope, STAND_IN);

function inPlaceOfCtdb(workload: Workload<Cluster>): Sides {
  return { ...againstCtdb(workload), ours: on(startStandIn, workload) };
}

const startEncrypted: Start<Cluster> = (scope) => startMainzCluster(scope, { secret: randomUUID() });
const startClusterWithoutMetrics: Start<Cluster> = (scope) => startMainzCluster(scope, { metrics: false });
const startServiceWithoutMetrics: Start<Service> = (scope) => startMainzService(scope, { flags: ['--no-metrics'] });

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

const SIGNALS = { killed: 'SIGKILL', frozen: 'SIGSTOP' } as const;

function failoverRow(role: 'follower' | 'leader', fault: 'killed' | 'frozen'): Row {
  const workload = failover(role, SIGNALS[fault]);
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

function replicatedFailoverRow(fault: 'killed' | 'frozen'): Row {
  const ours: SetUp = async (_, database, { keys }) => replicatedFailover({ database, keys }, SIGNALS[fault]);
  return { ...failoverRow('leader', fault), name: `replicated-${fault}`, ours };
}

// prettier-ignore
const WORKLOADS: readonly Row[] = [
  { name: 'local', warmUps: 2, group: 'records', unit: 'perSecond', ...againstCtdb(local), peerName: 'libtdb' },
  { name: 'migrate', warmUps: 3, group: 'records', unit: 'microseconds', ...againstCtdb(migrate(1, 'median')) },
  { name: 'migrate-many', warmUps: 9, group: 'records', unit: 'perSecond', ...againstCtdb(migrate(64, 'rate')) },
  { name: 'hot', warmUps: 2, group: 'records', unit: 'microseconds', atPeerRate: true, ...againstCtdb(hot) },
  ...FIRST_SERVICE_ROWS,
  ...SERVICE_ROWS,
  ...REPLICATED_ROWS,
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
  replicatedFailoverRow('killed'),
  replicatedFailoverRow('frozen'),
  ...FLOOR_ROWS,
];

// The compiler leaves the file where it is, outside dist/.
const GOALS = JSON.parse(readFileSync(new URL('../../perf/targets.json', import.meta.url), 'utf8')) as Record<
  string,
  Pick<Row, 'first' | 'target'>
>;
const ROWS = WORKLOADS.map((row): Row => ({ ...row, ...GOALS[row.name] }));

const namesIn = (group: Row['group']): string[] => ROWS.filter((row) => row.group === group).map((row) => row.name);

const DEFAULT_NAMES = [...namesIn('records'), 'service', 'service-one', 'routed', 'routed-alone'];

/** Names that stand for several rows. */
const SETS = new Map([
  ['gateway', SERVICE_ROWS.map((row) => row.name)],
  ['replication', ROWS.map((row) => row.name).filter((name) => name.startsWith('replicated'))],
  ['tls', namesIn('tls')],
  ['metrics', namesIn('metrics')],
  ['failover', namesIn('failover')],
  ['floor', namesIn('floor')],
  ['all', ROWS.filter((row) => row.group !== 'floor').map((row) => row.name)],
]);

/** The named rows, in the table's order. Without a name, the main ones, which take seconds and not minutes. */
export function selectRows(names: readonly string[]): Row[] {
  const given = names.length === 0 ? DEFAULT_NAMES : names.map((name) => name.toLowerCase());
  const known = [...ROWS.map((row) => row.name), ...SETS.keys()];
  for (const name of given) {
    if (!known.includes(name)) {
      throw new MainzError('INVALID', `there is no row ${JSON.stringify(name)}; choose from ${known.join(', ')}`);
    }
  }
  const wanted = new Set(given.flatMap((name) => SETS.get(name) ?? name));
  return ROWS.filter((row) => wanted.has(row.name));
}
