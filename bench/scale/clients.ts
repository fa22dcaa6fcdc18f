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

/** `body` gets the database once for each of `count` connections. */
async function withClients<T>(
  url: string,
  count: number,
  name: string,
  body: (databases: Database[]) => Promise<T>,
): Promise<T> {
  const clients: Connection[] = [];
  try {
    await visitEach(
      count,
      CONNECTS_IN_FLIGHT,
      async () => void clients.push(await connect(url, { timeoutMs: CONNECT_TIMEOUT_MS })),
    );
    return await body(await Promise.all(clients.map((client) => client.attach(name))));
  } finally {
    await Promise.all(clients.map((client) => client.close()));
  }
}

/** All clients at once, each on a key of its own, with one request in flight. */
async function cycleOnEach(databases: readonly Database[], cycles: number): Promise<void> {
  const cycleOn = async (database: Database, index: number): Promise<void> => {
    const key = keyOf(index);
    for (let done = 0; done < cycles; done++) {
      const record = await database.fetchLocked(key);
      await record.storeUnlock(incremented(record.value));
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
    const idleShare = await cluster.idleCpuShare(effort.idleMs);

    const cycles = count * effort.cyclesPerClient;
    const sum = await cluster.nodes[0].ask('sum', { database: 'clients', keys: count });
    checkCount('the sum of the counters', sum, cycles);
    const grownBytes = worked[0].residentBytes - alone.residentBytes;
    return [
      { name: "The node's CPU time a cycle", value: cpuUsBetween(connected, worked) / cycles, unit: 'microseconds' },
      { name: "The node's resident memory a client", value: grownBytes / count, unit: 'bytes' },
      { name: "The node's CPU while all clients are idle", value: idleShare, unit: 'coreShare', isTotal: true },
    ];
  });
}
