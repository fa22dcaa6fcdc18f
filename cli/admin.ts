import { type Command, Option } from 'commander';
import type { AdminCommand } from '../api/types.js';
import { clientCommand, type TimedFlags, timeoutOption, withConnection, within } from './gateway.js';
import { parseDurationMs } from './parse.js';

export const NODE_HELP = 'an id, a name or an address';
const OPTIONAL_NODE_HELP = `${NODE_HELP}; by default the gateway's own node`;

const STATE_CHANGES = [
  ['disable', 'mark a node disabled; it keeps its records'],
  ['enable', 'undo disable'],
  ['stop', 'take a node out of service; its process keeps running'],
  ['continue', 'undo stop'],
  ['unban', 'end a ban'],
] as const;

export function addAdminCommands(program: Command): void {
  const adminCommand = (name: string, description: string): Command =>
    clientCommand(program, name, description).helpGroup('Administration:').addOption(timeoutOption(60));

  adminCommand('recover', 'start a new generation').action((flags: TimedFlags) =>
    administer(flags, { action: 'recover' }),
  );
  adminCommand('ban', 'exclude a node for a time')
    .argument('[node]', OPTIONAL_NODE_HELP, parseNode)
    .addOption(new Option('--for <seconds>', 'how long').argParser(parseDurationMs).default(300_000, '300'))
    .action((node: number | string | undefined, flags: TimedFlags & { for: number }) =>
      administer(flags, { action: 'ban', node, durationMs: flags.for }),
    );
  for (const [action, description] of STATE_CHANGES) {
    adminCommand(action, description)
      .argument('[node]', OPTIONAL_NODE_HELP, parseNode)
      .action((node: number | string | undefined, flags: TimedFlags) => administer(flags, { action, node }));
  }
  // It cannot be undone, so it has no default.
  adminCommand('remove', 'take a node out of the membership for good')
    .argument('<node>', NODE_HELP, parseNode)
    .action((node: number | string, flags: TimedFlags) => administer(flags, { action: 'remove', node }));
}

export function parseNode(text: string): number | string {
  return /^\d{1,9}$/.test(text) ? Number(text) : text;
}

export function administer(flags: TimedFlags, command: AdminCommand): Promise<void> {
  return withConnection(flags, (connection) => within(flags.timeout, connection.administer(command)));
}
