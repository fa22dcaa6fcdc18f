import type { Command } from 'commander';
import type { ClusterStatus } from '../api/types.js';
import { administer, NODE_HELP, parseNode } from './admin.js';
import { EXIT } from './exit-codes.js';
import { clientCommand, type TimedFlags, timeoutOption, withConnection, within } from './gateway.js';
import { parseList } from './parse.js';
import { formatTable, printable } from './terminal.js';

type ListFlags = TimedFlags & { json?: true };

function statusOf(flags: TimedFlags): Promise<ClusterStatus> {
  return withConnection(flags, (connection) => within(flags.timeout, connection.status()));
}

export function addAddressCommands(program: Command): void {
  const ip = program.command('ip').description('show and change the public addresses').helpGroup('Administration:');
  const subcommand = (name: string, description: string, isDefault = false): Command =>
    clientCommand(ip, name, description, { isDefault }).addOption(timeoutOption(isDefault ? 10 : 60));

  subcommand('list', 'show each address and its holder; exit 1 if one is not held', true)
    .option('--json', 'print JSON')
    .action(listAddresses);
  subcommand('move', 'move an address, which then stays for as long as that node can hold it')
    .argument('<address>')
    .argument('<node>', NODE_HELP, parseNode)
    .action((address: string, node: number | string, flags: TimedFlags) =>
      administer(flags, { action: 'moveAddress', address, node }),
    );
  subcommand('add', "let the gateway's node hold an address, until it restarts or reloads")
    .argument('<address/bits>')
    .argument('<interfaces>', 'with commas between them', parseList)
    .action((address: string, interfaces: string[], flags: TimedFlags) =>
      administer(flags, { action: 'addAddress', address, interfaces }),
    );
  subcommand('remove', "take an address off the gateway's node's list, until it restarts or reloads")
    .argument('<address>')
    .action((address: string, flags: TimedFlags) => administer(flags, { action: 'removeAddress', address }));
  subcommand('reload', "have the gateway's node read its file again").action((flags: TimedFlags) =>
    administer(flags, { action: 'reloadAddresses' }),
  );

  clientCommand(program, 'scripts', "show the last run of the node's event scripts; exit 1 if one failed")
    .helpGroup('Administration:')
    .argument('[event]', 'an event, or "all"', 'monitor')
    .addOption(timeoutOption(10))
    .option('--json', 'print JSON')
    .action(listScripts);
}

function print({ json }: ListFlags, result: unknown, rows: string[][]): void {
  console.log(json ? printable(JSON.stringify(result)) : formatTable(rows));
}

async function listAddresses(flags: ListFlags): Promise<void> {
  const { addresses, serving } = await statusOf(flags);
  if (!serving) process.exitCode = EXIT.notServing;
  else if (addresses.some(({ state }) => state !== 'held')) process.exitCode = EXIT.no;
  const rows = addresses.map((each) => [
    ...[`${each.address}/${each.prefixLength}`, `${each.node ?? '-'}`, each.state, each.interface ?? '-'],
    ...[each.candidates.join(',') || '-', each.problem ?? ''],
  ]);
  print(flags, addresses, [['ADDRESS', 'NODE', 'STATE', 'INTERFACE', 'CANDIDATES', 'PROBLEM'], ...rows]);
}

async function listScripts(event: string, flags: ListFlags): Promise<void> {
  const scripts = (await statusOf(flags)).scripts.filter((each) => event === 'all' || each.event === event);
  if (scripts.some(({ outcome }) => outcome !== 'ok')) process.exitCode = EXIT.no;
  const rows = scripts.flatMap((each) => {
    const [first, ...rest] = each.output.split('\n');
    const outcome = { ok: 'ok', timedOut: 'timed out', failed: `exit ${each.exitCode}` }[each.outcome];
    const when = [new Date(each.startedAtMs).toISOString(), `${each.durationMs}`];
    const cells = [[each.event, ...each.arguments].join(' '), each.script, outcome, ...when];
    return [[...cells, first], ...rest.map((line) => [...cells.map(() => ''), line])];
  });
  print(flags, scripts, [['EVENT', 'SCRIPT', 'RESULT', 'STARTED', 'MS', 'OUTPUT'], ...rows]);
}
