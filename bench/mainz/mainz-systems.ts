import { setTimeout as sleep } from 'node:timers/promises';
import type { NodeOptions } from '../../api/embedded-types.js';
import type { ClusterStatus } from '../../api/types.js';
import { freePorts } from '../../net/free-ports.js';
import { Latencies } from '../latency.js';
import type { Scope } from '../scope.js';
import { type Cluster, LEASE_MS, LOOPBACK, NODE_COUNT } from '../systems.js';
import { nowUs } from '../time.js';
import { NodeProcess } from './node-process.js';

const FORMING_TIMEOUT_MS = 30_000;
const POLL_MS = 20;

/** A process that can run a node. */
interface NodeRunner {
  call(name: 'start', options: NodeOptions): Promise<string | undefined>;
  call(name: 'status'): Promise<ClusterStatus>;
}

/** Starts a node in each process, and waits until all have joined. Returns their gateways. */
export async function formCluster(nodes: readonly NodeRunner[], options: NodeOptions): Promise<(string | undefined)[]> {
  const peers = (await freePorts(nodes.length, LOOPBACK)).map((port) => `${LOOPBACK}:${port}`);
  const gateways = await Promise.all(
    nodes.map((node, index) => node.call('start', { listen: peers[index], peers, ...options })),
  );
  await waitUntilWhole(nodes);
  return gateways;
}

async function startNodes(scope: Scope, options: NodeOptions): Promise<NodeProcess[]> {
  const nodes = Array.from({ length: NODE_COUNT }, () => new NodeProcess(scope));
  await formCluster(nodes, { leaseMs: LEASE_MS, ...options });
  return nodes;
}

export function startNodesWithFunctions(scope: Scope): Promise<NodeProcess[]> {
  return startNodes(scope, { functions: new URL('./list-functions.js', import.meta.url).href });
}

export function startNodesWithoutDelegations(scope: Scope): Promise<NodeProcess[]> {
  return startNodes(scope, { delegations: false });
}

export async function startMainzCluster(scope: Scope, options: NodeOptions = {}): Promise<Cluster> {
  const nodes = await startNodes(scope, options);
  const startedAtMs = performance.now();

  return {
    prepare: async (node, job) => async () => {
      const result = await nodes[node].call('run', job);
      return { ...result, waits: new Latencies(result.waits) };
    },

    async fill(node, records) {
      await nodes[node].call('run', { ...records, mode: 'fill' });
    },

    async leader() {
      const statuses = await waitUntilWhole(nodes);
      return statuses.findIndex((status) => status.self === status.leader);
    },

    // A node that has just started helps to exclude nobody for one lease.
    settle: () => sleep(Math.max(0, startedAtMs + LEASE_MS - performance.now())),

    async recover() {
      const finishes = Promise.all(nodes.map((node) => node.call('nextRecoveryUs')));
      // Calls arrive in order, so after this one every node is listening.
      const askedUs = waitUntilWhole(nodes).then(async () => {
        const atUs = nowUs();
        await nodes[0].call('recover');
        return atUs;
      });
      const [finishedUs, startedUs] = await Promise.all([finishes, askedUs]);
      return (Math.max(...finishedUs) - startedUs) / 1000;
    },

    signal: (node, signal) => nodes[node].signal(signal),
  };
}

/** A majority serves before the last node has joined. */
export async function waitUntilWhole(
  nodes: readonly { call(name: 'status'): Promise<ClusterStatus> }[],
): Promise<ClusterStatus[]> {
  const endsAtMs = performance.now() + FORMING_TIMEOUT_MS;
  while (performance.now() < endsAtMs) {
    const statuses = await Promise.all(nodes.map((node) => node.call('status')));
    const whole = statuses.every(
      (status) =>
        status.serving &&
        !status.recovering &&
        status.leader !== null &&
        status.nodes.filter((node) => node.active).length === nodes.length,
    );
    if (whole) return statuses;
    await sleep(POLL_MS);
  }
  throw new Error('the nodes did not form a cluster');
}
