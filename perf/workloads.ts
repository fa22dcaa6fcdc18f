// The jobs of the rows of `mainz bench`, without the passes that check them, which would blur a profile.
import type { ForkOptions } from 'node:child_process';
import type * as clientCalls from '../bench/mainz/client-generator.js';
import { formCluster } from '../bench/mainz/mainz-systems.js';
import { selectRows } from '../bench/rows.js';
import type { Scope } from '../bench/scope.js';
import { FULL_SETTINGS, QUICK_SETTINGS, type Settings } from '../bench/settings.js';
import { total } from '../bench/statistics.js';
import { LOOPBACK, NODE_COUNT, type Records } from '../bench/systems.js';
import { LOADED_IN_FLIGHT } from '../bench/workloads/service.js';
import type * as nodeCalls from './node.js';
import { type Inspectable, ProfiledChild } from './profiled-child.js';

const NODE = new URL('./node.js', import.meta.url);
const CLIENT = new URL('../bench/mainz/client-generator.js', import.meta.url);
const MEASURED_MS = 2000;
/** Twice the usual, since a profiler holds a thread up as it starts and stops. A longer one slows the start. */
const LEASE_MS = 2000;

/** The processes of a workload that has started. */
export interface Running {
  children: Inspectable[];
  /** Puts load on them, and returns the number of operations. */
  run(): Promise<number>;
}

type Workload = (scope: Scope, settings: Settings, forkOptions?: ForkOptions) => Promise<Running>;
type ProfiledNode = ProfiledChild<typeof nodeCalls>;

function startProcesses(scope: Scope, count: number, forkOptions?: ForkOptions): ProfiledNode[] {
  return Array.from({ length: count }, (): ProfiledNode => new ProfiledChild(scope, NODE, 'main', forkOptions));
}

/** The records start on the first node. Runs are numbered from 1. */
function embedded(
  run: (nodes: ProfiledNode[], records: Records, settings: Settings, runNumber: number) => Promise<number>,
): Workload {
  return async (scope, settings, forkOptions) => {
    const nodes = startProcesses(scope, NODE_COUNT, forkOptions);
    await formCluster(nodes, { leaseMs: LEASE_MS });
    const records = { database: 'perf', keys: settings.keys };
    // The empty jobs start the load threads, so that the threads are the same from here on.
    await Promise.all(
      nodes.map((node, index) => node.call('run', { ...records, mode: 'fill', keys: index === 0 ? records.keys : 0 })),
    );
    let runNumber = 0;
    return { children: nodes, run: () => run(nodes, records, settings, ++runNumber) };
  };
}

function migrate(inFlight: number): Workload {
  return embedded((nodes, records, _, runNumber) =>
    nodes[runNumber % NODE_COUNT].call('run', { ...records, mode: 'pull', inFlight }),
  );
}

type Task = 'cycle' | 'lockNewKeys';
type Layout = { nodes: number; route?: boolean; replicated?: boolean };

function served(task: Task, { nodes: count, route, replicated, inFlight }: Layout & { inFlight: number }): Workload {
  return async (scope, { keys, durationMs }, forkOptions) => {
    const nodes = startProcesses(scope, count, forkOptions);
    const client = new ProfiledChild<typeof clientCalls>(scope, CLIENT, 'client', forkOptions);
    const options = { serve: `${LOOPBACK}:0`, leaseMs: LEASE_MS };
    const gateways = count === 1 ? [await nodes[0].call('start', options)] : await formCluster(nodes, options);
    const records = { urls: gateways.map((gateway) => `ws://${gateway}`), route, replicated, database: 'perf', keys };
    if (task === 'cycle') await client.call('fill', records);
    return {
      children: [...nodes, client],
      run: async () => (await client.call(task, { ...records, inFlight, durationMs })).operations,
    };
  };
}

function loadedAndAlone(name: string, task: Task, layout: Layout): Record<string, Workload> {
  return {
    [name]: served(task, { ...layout, inFlight: LOADED_IN_FLIGHT }),
    [`${name}-alone`]: served(task, { ...layout, inFlight: 1 }),
  };
}

export const WORKLOADS: Record<string, Workload> = {
  local: embedded(([node], records, { localRounds }) =>
    node.call('run', { ...records, mode: 'add', rounds: localRounds }),
  ),
  migrate: migrate(1),
  'migrate-many': migrate(64),
  hot: embedded(async (nodes, records, { durationMs }) =>
    total(await Promise.all(nodes.map((node) => node.call('run', { ...records, keys: 1, mode: 'spin', durationMs })))),
  ),
  service: served('cycle', { nodes: 1, inFlight: LOADED_IN_FLIGHT }),
  ...loadedAndAlone('one-node', 'cycle', { nodes: 1 }),
  ...loadedAndAlone('balanced', 'cycle', { nodes: NODE_COUNT }),
  ...loadedAndAlone('routed', 'cycle', { nodes: NODE_COUNT, route: true }),
  ...loadedAndAlone('new-keys', 'lockNewKeys', { nodes: NODE_COUNT, route: true }),
  ...loadedAndAlone('replicated', 'cycle', { nodes: NODE_COUNT, route: true, replicated: true }),
};

/** Starts a workload and warms it up. Each `run` of the result lasts long enough for a profile. */
export async function warmUp(scope: Scope, name: string, quick: boolean, forkOptions?: ForkOptions): Promise<Running> {
  const { children, run } = await WORKLOADS[name](scope, quick ? QUICK_SETTINGS : FULL_SETTINGS, forkOptions);
  for (let left = quick ? 0 : selectRows([name])[0].warmUps; left > 0; left--) await run();
  async function runForAWhile(): Promise<number> {
    const endsAtMs = performance.now() + (quick ? 0 : MEASURED_MS);
    let operations = 0;
    do operations += await run();
    while (performance.now() < endsAtMs);
    return operations;
  }
  return { children, run: runForAWhile };
}

/** Starts a workload with `start`, and returns a report with `top` lines for each kind of thread. */
export type Profile = (
  start: (forkOptions?: ForkOptions) => Promise<Running>,
  options: { top: number; scope: Scope },
) => Promise<string>;
