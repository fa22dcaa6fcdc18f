import type { Command } from 'commander';
import type { HotKey, LockStatus, LockUser } from '../api/observation-types.js';
import { EXIT } from './exit-codes.js';
import { clientCommand, type TimedFlags, timeoutOption, withConnection, within } from './gateway.js';
import { parseDurationMs, parseInteger } from './parse.js';
import { formatTable, printable } from './terminal.js';

interface ListFlags extends TimedFlags {
  json?: true;
  limit: number;
  longerThan?: number;
}

function listCommand(program: Command, name: string, description: string): Command {
  return clientCommand(program, name, description)
    .addOption(timeoutOption(10))
    .option('--json', 'print JSON')
    .option('--limit <count>', 'how many keys to show', parseInteger, 20);
}

function print<T>(flags: ListFlags, items: T[], none: string, heads: string[], rowsOf: (item: T) => string[][]): void {
  const shown = items.slice(0, flags.limit);
  if (flags.json) console.log(printable(JSON.stringify(shown)));
  else console.log(items.length === 0 ? none : formatTable([heads, ...shown.flatMap(rowsOf)]));
}

function databaseOf({ database, replicated }: HotKey | LockStatus): string {
  return replicated ? `${database} (replicated)` : database;
}

function rowsOfLock(lock: LockStatus): string[][] {
  const { key, holder, waiters, waiterCount } = lock;
  const row = (state: string, { node, who, forMs }: LockUser): string[] => [
    state,
    `${(forMs / 1000).toFixed(1)} s`,
    `${node}`,
    who,
  ];
  const rows = [...(holder === null ? [] : [row('holds', holder)]), ...waiters.map((waiter) => row('waits', waiter))];
  if (waiterCount > waiters.length) rows.push(['wait', '', '', `${waiterCount - waiters.length} more`]);
  return rows.map((cells, i) => [...cells, ...(i === 0 ? [databaseOf(lock), key] : ['', ''])]);
}

export function addObserveCommands(program: Command): void {
  listCommand(program, 'top', "show the cluster's hot keys; exit 1 if there are none").action(
    async (flags: ListFlags) => {
      const keys = await withConnection(flags, (connection) => within(flags.timeout, connection.hotKeys()));
      if (keys.length === 0) process.exitCode = EXIT.no;
      print(flags, keys, 'No key stands out in the last 5 seconds', ['CALLS/S', 'NODES', 'DATABASE', 'KEY'], (hot) => [
        [hot.perSecond.toFixed(hot.perSecond < 100 ? 1 : 0), hot.nodes.join(','), databaseOf(hot), hot.key],
      ]);
    },
  );
  listCommand(program, 'locks', 'show who holds and who waits, longest first')
    .option('--longer-than <seconds>', 'show only those this old, and exit 1 if there are any', parseDurationMs)
    .action(async (flags: ListFlags) => {
      const all = await withConnection(flags, (connection) => within(flags.timeout, connection.locks()));
      const isOld = (user: LockUser | null): boolean => user !== null && user.forMs >= (flags.longerThan ?? 0);
      const locks = all.filter(({ holder, waiters }) => [holder, ...waiters].some(isOld));
      if (flags.longerThan !== undefined && locks.length > 0) process.exitCode = EXIT.no;
      const none = `No lock is held or waited for${flags.longerThan === undefined ? '' : ' that long'}`;
      print(flags, locks, none, ['STATE', 'FOR', 'NODE', 'WHO', 'DATABASE', 'KEY'], rowsOfLock);
    });
}
