import { setTimeout as sleep } from 'node:timers/promises';
import type { Connection, Database } from '../../api/types.js';
import { connect } from '../../index.js';
import { visitEach } from '../lanes.js';
import { incremented, keyOf } from '../mainz/counters.js';
import type { Scope } from '../scope.js';
import { checkCount } from '../workloads/workload.js';
import type { Effort } from './effort.js';
import type { Figure } from './figures.js';
import { cpuUsBetween, MeasuredCluster } from './measured-cluster.js';

const CONNECTS_IN_FLIGHT = 64;
const CONNECT_TIMEOUT_MS = 30_000;
const WARM_UP_CLIENTS = 20;
const PACED_CYCLES = 3;

/** `body` gets the database once for each of `count` connections. */
async function withClients<T>(
  url: string,
  count: number,
  name: string,
  body: (databases: Database[]) => Promise<T>,
): Promise<T> {
  const clients: Connection[] = [];
  try {
    await visitEach(count, CONNECTS_IN_FLIGHT, async () => {
      clients.push(await connect(url, { timeoutMs: CONNECT_TIMEOUT_MS }));
    });
    return await body(await Promise.all(clients.map((client) => client.attach(name))));
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
}

async function cycle(database: Database, key: Uint8Array): Promise<void> {
  const record = await database.fetchLocked(key);
  await record.storeUnlock(incremented(record.value));
}

/** All clients at once, each on a key of its own, with one request in flight. */
async function cycleOnEach(databases: readonly Database[], cycles: number): Promise<void> {
  const cycleOn = async (database: Database, index: number): Promise<void> => {
    const key = keyOf(index);
    for (let done = 0; done < cycles; done++) await cycle(database, key);
  };
  await Promise.all(databases.map(cycleOn));
}

/** As `cycleOnEach`, but each client starts a cycle only once in `periodMs`, so that neither size outruns the clients' process. */
async function paceEach(databases: readonly Database[], cycles: number, periodMs: number): Promise<void> {
  const startMs = performance.now();
  const cycleOn = async (database: Database, index: number): Promise<void> => {
    for (let done = 0; done < cycles; done++) {
      await sleep(Math.max(0, startMs + (done + index / databases.length) * periodMs - performance.now()));
      await cycle(database, keyOf(index));
    }
  };
  await Promise.all(databases.map(cycleOn));
}

/** The clients are in this process. The figures are those of the one node that serves them. */
export async function measureClients(scope: Scope, count: number, effort: Effort): Promise<Figure[]> {
  const cluster = await MeasuredCluster.start(scope, 1, { leaseMs: effort.leaseMs, serve: '127.0.0.1:0' });
  const url = `ws://${cluster.gateways[0]}`;
  await withClients(url, WARM_UP_CLIENTS, 'warm-up', (databases) =>
    cycleOnEach(databases, effort.warmUpCycles / WARM_UP_CLIENTS),
  );
  const [alone] = await cluster.read();

  return withClients(url, count, 'clients', async (databases) => {
    const connected = await cluster.read();
    await cycleOnEach(databases, effort.cyclesPerClient);
    const worked = await cluster.read();
    await paceEach(databases, PACED_CYCLES, effort.pacedPeriodMs);
    const paced = await cluster.read();
    const idleFraction = await cluster.idleCpuFraction(effort.idleMs);

    const cycles = count * effort.cyclesPerClient;
    const sum = await cluster.nodes[0].call('sum', { database: 'clients', keys: count });
    checkCount('the sum of the counters', sum, cycles + count * PACED_CYCLES);
    const grownBytes = worked[0].residentBytes - alone.residentBytes;
    return [
      {
        name: "The node's CPU time a cycle, paced",
        value: cpuUsBetween(worked, paced) / (count * PACED_CYCLES),
        unit: 'microseconds',
      },
      {
        name: "The node's CPU time a cycle, flat out",
        value: cpuUsBetween(connected, worked) / cycles,
        unit: 'microseconds',
      },
      { name: "The node's resident memory a client", value: grownBytes / count, unit: 'bytes' },
      { name: "The node's CPU while all clients are idle", value: idleFraction, unit: 'coreFraction', isTotal: true },
    ];
  });
}
