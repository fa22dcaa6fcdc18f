import type { RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import { NOTHING, Operation } from './operations.js';
import { REPLICATION_MINOR } from './replication.js';
import type { ClusterStatus, NodeStatus, WaitOptions } from './types.js';

/** A majority can found a cluster while the last founder is still starting, and nobody knows yet what that one speaks. */
const LATE_FOUNDER_TRIES = 50;
const LATE_FOUNDER_PAUSE_MS = 200;

function oldNodes({ nodes, self }: ClusterStatus): NodeStatus[] {
  // A node of the first release does not say what the others speak.
  const isOld = ({ id, protocol }: NodeStatus): boolean =>
    protocol === undefined ? id === self : protocol !== null && Number(protocol.split('.')[1]) < REPLICATION_MINOR;
  return nodes.filter(isOld);
}

function refusal(verb: string, nodes: NodeStatus[]): MainzError {
  const names = nodes.map(({ id, name }) => `node ${id} (${name})`).join(' and ');
  const cure = nodes.length > 0 ? `; ${verb} or remove ${names}` : '';
  return new MainzError(
    'UNAVAILABLE',
    `replicated databases need every node to speak protocol 1.${REPLICATION_MINOR}${cure}`,
  );
}

/** Resolves once locks can be granted, which after a cold start takes a few seconds. */
export async function untilReplicating(
  backend: RecordBackend,
  status: () => Promise<ClusterStatus>,
  options: WaitOptions = {},
): Promise<void> {
  for (let tries = 1; ; tries++) {
    try {
      await backend.perform(Operation.replicationReady, NOTHING, NOTHING, options);
      return;
    } catch (error) {
      if (!(error instanceof MainzError) || error.code !== 'INVALID') throw error;
    }
    const cluster = await status();
    if (oldNodes(cluster).length > 0) throw refusal('upgrade', oldNodes(cluster));
    if (tries === LATE_FOUNDER_TRIES || tries * LATE_FOUNDER_PAUSE_MS > (options.timeoutMs ?? Infinity))
      throw refusal(
        'start',
        cluster.nodes.filter(({ protocol }) => protocol === null),
      );
    await new Promise((resolve) => setTimeout(resolve, LATE_FOUNDER_PAUSE_MS));
    options.signal?.throwIfAborted();
  }
}
