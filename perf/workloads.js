// The jobs of the rows of `mainz bench`, without the passes that check them, which would blur a profile.
import { selectRows } from '../dist/bench/rows.js';
import { FULL_SETTINGS, QUICK_SETTINGS } from '../dist/bench/settings.js';
import { NODE_COUNT } from '../dist/bench/systems.js';
import { freePorts } from '../dist/net/free-ports.js';
import { callEach, Child } from './child.js';

const HOST = '127.0.0.1';
const NODE = new URL('node.js', import.meta.url);
const CLIENT = new URL('../dist/bench/mainz/client-generator.js', import.meta.url);
const MEASURED_MS = 2000;
/** Twice the usual, since a profiler holds a thread up as it starts and stops. A longer one slows the start. */
const LEASE_MS = 2000;

export const total = (numbers) => numbers.reduce((sum, number) => sum + number, 0);

export async function startCluster(scope, nodeCount, options, forkOptions) {
  const peers = (await freePorts(nodeCount, HOST)).map((port) => `${HOST}:${port}`);
  const nodes = peers.map(() => new Child(scope, NODE, 'main', forkOptions));
  await Promise.all(
    nodes.map((node, i) => node.call('start', { listen: peers[i], peers, leaseMs: LEASE_MS, ...options })),
  );
  return nodes;
}

/** `run` gets the nodes and the number of the run, from 1. The records start on the first node. */
function embedded(run) {
  return async (scope, settings, forkOptions) => {
    const nodes = await startCluster(scope, NODE_COUNT, {}, forkOptions);
    const records = { database: 'perf', keys: settings.keys };
    // The empty jobs start the load threads, so that the threads are the same from here on.
    await Promise.all(
      nodes.map((node, i) => node.call('run', { ...records, mode: 'fill', ...(i > 0 && { keys: 0 }) })),
    );
    let number = 0;
    return { children: nodes, run: () => run(nodes, records, settings, ++number) };
  };
}

const migrate = (inFlight) =>
  embedded((nodes, records, _, number) =>
    nodes[number % NODE_COUNT].call('run', { ...records, mode: 'pull', inFlight }),
  );

export const WORKLOADS = {
  local: embedded(([node], records, { localRounds }) =>
    node.call('run', { ...records, mode: 'add', rounds: localRounds }),
  ),
  migrate: migrate(1),
  'migrate-many': migrate(64),
  hot: embedded(async (nodes, records, { durationMs }) =>
    total(await callEach(nodes, 'run', { ...records, keys: 1, mode: 'spin', durationMs })),
  ),
  async service(scope, { keys, durationMs }, forkOptions) {
    const node = new Child(scope, NODE, 'main', forkOptions);
    const client = new Child(scope, CLIENT, 'client', forkOptions);
    const gateway = await node.call('start', { serve: `${HOST}:0`, leaseMs: LEASE_MS });
    const records = { url: `ws://${gateway}`, database: 'perf', keys };
    await client.call('fill', records);
    const run = async () => (await client.call('cycle', { ...records, inFlight: 256, durationMs })).operations;
    return { children: [node, client], run };
  },
};

/** Starts a workload and warms it up. `measure` runs it for a while, and returns the number of operations. */
export async function warmUp(scope, name, quick, forkOptions) {
  const { children, run } = await WORKLOADS[name](scope, quick ? QUICK_SETTINGS : FULL_SETTINGS, forkOptions);
  for (let left = quick ? 0 : selectRows([name])[0].warmUps; left > 0; left--) await run();
  async function measure() {
    const endsAtMs = performance.now() + (quick ? 0 : MEASURED_MS);
    let operations = 0;
    do operations += await run();
    while (performance.now() < endsAtMs);
    return operations;
  }
  return { children, measure };
}
