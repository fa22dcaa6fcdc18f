// The rows that hold the gateway against Valkey or Redis, and against etcd.
import { startMainzService } from './mainz/mainz-service.js';
import { describeEtcd, startEtcdService } from './peers/etcd-cluster.js';
import { describeRedis, redisName, startRedisService } from './peers/redis-service.js';
import type { Row, SetUp } from './rows.js';
import { on, type Stage, type Start } from './stage.js';
import { NODE_COUNT, type Service } from './systems.js';
import { LOADED_IN_FLIGHT, newKeys, openLoop, peakPerSecond, service } from './workloads/service.js';
import type { Workload } from './workloads/workload.js';

const OPEN_LOOP_SHARE_OF_PEAK = 0.1;

interface Pairing {
  group: Row['group'];
  ours: Start<Service>;
  peer: Start<Service>;
  /** Of a peer other than Valkey or Redis. */
  naming?: Pick<Row, 'peerName' | 'describePeer'>;
}

const startRedisForThree: Start<Service> = (scope) => startRedisService(scope, NODE_COUNT);

const ONE_NODE: Pairing = { group: 'one-node', ours: startMainzService, peer: startRedisService };
const BALANCED: Pairing = {
  group: 'balanced',
  ours: (scope) => startMainzService(scope, { nodes: NODE_COUNT }),
  peer: startRedisForThree,
};
const ROUTED: Pairing = {
  group: 'routed',
  ours: (scope) => startMainzService(scope, { nodes: NODE_COUNT, route: true }),
  peer: startRedisForThree,
};
const REPLICATED: Pairing = {
  group: 'replicated',
  ours: (scope) => startMainzService(scope, { nodes: NODE_COUNT, route: true, replicated: true }),
  peer: (scope) => startRedisService(scope, NODE_COUNT, true),
};
const BESIDE_ETCD: Pairing = {
  ...REPLICATED,
  peer: startEtcdService,
  naming: { peerName: 'etcd', describePeer: describeEtcd },
};

const PEER = { peerName: redisName(), describePeer: describeRedis };

function rateRow(name: string, { group, ours, peer, naming = PEER }: Pairing, workload: Workload<Service>): Row {
  return { name, group, unit: 'perSecond', warmUps: 3, ...naming, ours: on(ours, workload), peer: on(peer, workload) };
}

function loadedAndAlone(name: string, pairing: Pairing, workload: (inFlight: number) => Workload<Service>): Row[] {
  return [rateRow(name, pairing, workload(LOADED_IN_FLIGHT)), rateRow(`${name}-alone`, pairing, workload(1))];
}

const peerPeaks = new WeakMap<Stage, Promise<number>>();

/** Both sides are offered the same share of the peer's peak, which is measured once. */
function openLoopRow(name: string, { group, ours, peer }: Pairing, percentile: 'p50Us' | 'p99Us'): Row {
  const side =
    (start: Start<Service>): SetUp =>
    (stage, database, settings) => {
      const offered = async (): Promise<number> => {
        const peak = peerPeaks.get(stage) ?? stage.shared(peer).then((it) => peakPerSecond(it, 'peak', settings));
        peerPeaks.set(stage, peak);
        return Math.ceil((await peak) * OPEN_LOOP_SHARE_OF_PEAK);
      };
      return on(start, openLoop(percentile, offered))(stage, database, settings);
    };
  return { name, group, unit: 'microseconds', warmUps: 4, ...PEER, ours: side(ours), peer: side(peer) };
}

/** The names that `one-node` and `one-node-alone` had first. */
export const FIRST_SERVICE_ROWS = [
  rateRow('service', ONE_NODE, service(LOADED_IN_FLIGHT)),
  rateRow('service-one', ONE_NODE, service(1)),
];

export const SERVICE_ROWS = [
  ...loadedAndAlone('one-node', ONE_NODE, service),
  ...loadedAndAlone('balanced', BALANCED, service),
  ...loadedAndAlone('routed', ROUTED, service),
  ...loadedAndAlone('new-keys', ROUTED, newKeys),
  openLoopRow('routed-p50', ROUTED, 'p50Us'),
  openLoopRow('routed-p99', ROUTED, 'p99Us'),
];

export const REPLICATED_ROWS = [
  ...loadedAndAlone('replicated', REPLICATED, service),
  ...loadedAndAlone('replicated-etcd', BESIDE_ETCD, service),
];
