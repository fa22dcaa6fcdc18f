import type { AddressCommands } from '../addresses/commands.js';
import type { ThreadSession } from '../session/thread-session.js';

/** Calls the coordinator, which keeps this host's addresses and runs its scripts. */
export function askHost<Method extends keyof AddressCommands>(
  cluster: Pick<ThreadSession, 'call'>,
  method: Method,
  ...parameters: Parameters<AddressCommands[Method]>
): Promise<Awaited<ReturnType<AddressCommands[Method]>>> {
  return cluster.call('host', { method, parameters }) as Promise<Awaited<ReturnType<AddressCommands[Method]>>>;
}
