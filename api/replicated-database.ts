import type { RecordBackend } from './backend.js';
import { MainzError } from './errors.js';
import { NOTHING, Operation } from './operations.js';
import { REPLICATION_MINOR } from './replication.js';
import type { ClusterStatus, WaitOptions } from './types.js';

function isOld(protocol: string | null | undefined): boolean {
  return Number(protocol?.split('.')[1] ?? 0) < REPLICATION_MINOR;
}

/** Resolves once locks can be granted, which after a cold start takes a few seconds. */
export async function untilReplicating(
  backend: RecordBackend,
  status: () => Promise<ClusterStatus>,
  options: WaitOptions = {},
): Promise<void> {
  try {
    await backend.perform(Operation.replicationReady, NOTHING, NOTHING, options);
  } catch (error) {
    if (!(error instanceof MainzError) || error.code !== 'INVALID') throw error;
    const { nodes, self } = await status();
    // A node of the first release does not say what the others speak.
    const old = nodes.filter(({ id, protocol }) => (protocol === undefined ? id === self : isOld(protocol)));
    const names = old.map(
      ({ id, name, protocol }) => `node ${id} (${name})${protocol === null ? ', which is down,' : ''}`,
    );
    const cure = names.length > 0 ? `upgrade or remove ${names.join(' and ')}` : 'the cluster is about to change to it';
    throw new MainzError(
      'UNAVAILABLE',
      `replicated databases need every node to speak protocol 1.${REPLICATION_MINOR}; ${cure.replace(/,$/, '')}`,
    );
  }
}
