// Rows in which a bare program takes the place of mainz. They show what the system calls alone allow.
import { Child } from '../child.js';
import { cpuTimeUs } from '../cpu-time.js';
import { startCtdbCluster } from '../peers/ctdb-cluster.js';
import type { Row } from '../rows.js';
import type { Scope } from '../scope.js';
import { SERVICE_ROWS } from '../service-rows.js';
import { on, type Start } from '../stage.js';
import { NODE_COUNT } from '../systems.js';
import { migrate } from '../workloads/records.js';
import { LOADED_IN_FLIGHT } from '../workloads/service.js';
import type { Sample, Workload } from '../workloads/workload.js';
import type * as bare from './bare.js';

type BareProcess = Child<typeof bare>;

interface Floor {
  driver: BareProcess;
  relays: BareProcess[];
  tripsPerCycle: number;
}

const startProcess = (scope: Scope): BareProcess => new Child(scope, new URL('./bare-main.js', import.meta.url));

/** There are as many clients as servers, and each has a connection to every server. */
function echoServers(count: number, polling?: 'client' | 'both'): Start<Floor> {
  return async (scope) => {
    const driver = startProcess(scope);
    const relays = Array.from({ length: count }, () => startProcess(scope));
    const ports = await Promise.all(relays.map((relay) => relay.call('relay', { polls: polling === 'both' })));
    await driver.call('dialEach', { ports: ports.flatMap(() => ports), polls: polling !== undefined });
    return { driver, relays, tripsPerCycle: 2 };
  };
}

/** With three hops, a frame goes from the requester to the lmaster, to the owner and back. */
function ring(hops: 2 | 3): Start<Floor> {
  return async (scope) => {
    const driver = startProcess(scope);
    const relays = Array.from({ length: hops - 1 }, () => startProcess(scope));
    let nextPort = hops === 2 ? undefined : await driver.call('listenForReplies');
    for (const relay of relays) nextPort = await relay.call('relay', { nextPort, polls: false });
    await driver.call('dialEach', { ports: [nextPort as number], polls: false });
    return { driver, relays, tripsPerCycle: 1 };
  };
}

function cycles(inFlight: number, unit: Row['unit']): Workload<Floor> {
  return async ({ driver, relays, tripsPerCycle }, _, { durationMs }) =>
    async () => {
      const pids = [driver, ...relays].map(({ pid }) => pid);
      const beforeUs = cpuTimeUs(pids);
      const {
        cycles: count,
        elapsedMs,
        medianUs,
      } = await driver.call('drive', { tripsPerCycle, inFlight, durationMs });
      const afterUs = cpuTimeUs(pids);
      const details: Sample['details'] = { perSecond: (count * 1000) / elapsedMs };
      if (medianUs !== undefined) details.p50Us = medianUs;
      if (beforeUs !== null && afterUs !== null) details.cpuUs = (afterUs - beforeUs) / count;
      return { value: unit === 'perSecond' ? details.perSecond : details.p50Us, details };
    };
}

type Peer = Pick<Row, 'unit' | 'peerName' | 'describePeer' | 'peer'>;

function floorRow(name: string, start: Start<Floor>, inFlight: number, beside: Peer): Row {
  const { unit, peerName, describePeer, peer } = beside;
  const ours = on(start, cycles(inFlight, unit));
  return { name: `floor-${name}`, group: 'floor', warmUps: 2, unit, peerName, describePeer, ours, peer };
}

const peerOf = (name: string): Peer => SERVICE_ROWS.find((row) => row.name === name) as Row;

const PULL_ONE: Peer = { unit: 'microseconds', peerName: 'ctdbd', peer: on(startCtdbCluster, migrate(1, 'median')) };
const PULL_MANY: Peer = { unit: 'perSecond', peerName: 'ctdbd', peer: on(startCtdbCluster, migrate(64, 'rate')) };

const [ONE_SERVER, THREE_SERVERS, THREE_HOPS] = [echoServers(1), echoServers(NODE_COUNT), ring(3)];

export const FLOOR_ROWS = [
  floorRow('one-node', ONE_SERVER, LOADED_IN_FLIGHT, peerOf('one-node')),
  floorRow('one-node-alone', ONE_SERVER, 1, peerOf('one-node-alone')),
  floorRow('one-node-polling', echoServers(1, 'both'), 1, peerOf('one-node-alone')),
  floorRow('routed', THREE_SERVERS, LOADED_IN_FLIGHT, peerOf('routed')),
  floorRow('routed-alone', THREE_SERVERS, 1, peerOf('routed-alone')),
  floorRow('routed-polling', echoServers(NODE_COUNT, 'client'), 1, peerOf('routed-alone')),
  floorRow('migrate', THREE_HOPS, 1, PULL_ONE),
  floorRow('migrate-two-hops', ring(2), 1, PULL_ONE),
  floorRow('migrate-many', THREE_HOPS, 64, PULL_MANY),
];
