import { readFileSync } from 'node:fs';
import { Command, CommanderError } from 'commander';
import { similarName } from '../api/suggestion.js';
import { addAddressCommands } from './addresses.js';
import { addAdminCommands } from './admin.js';
import { addBackupCommands } from './backup/command.js';
import { addBenchCommand } from './bench.js';
import { addControldCommand } from './controld.js';
import { addCtdbdCommand } from './ctdbd/command.js';
import { addDemoCommand } from './demo.js';
import { EXIT, exitCodeOf } from './exit-codes.js';
import { addLockCommand } from './lock.js';
import { addObserveCommands } from './observe.js';
import { addRecordCommands } from './records.js';
import { addServeCommand } from './serve.js';
import { addStatusCommand } from './status.js';
import { complain } from './terminal.js';

// Every command's file is loaded on every run, so each imports the engine or the client only inside its action.

const manifest = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url), 'utf8')) as {
  version: string;
  description: string;
};

/** Commander would repeat all of `--secrte=VALUE`, and find no flag like it. */
function usageProblem(text: string): string {
  const flag = /^error: unknown option '(--[^=']*)[=']/.exec(text)?.[1];
  if (flag === undefined)
    return text
      .replace(/^error: /, '')
      .trim()
      .replaceAll('\n', ' ');
  let command: Command = program;
  for (const word of program.args) command = command.commands.find((one) => one.name() === word) ?? command;
  const similar = similarName(
    flag,
    command
      .createHelp()
      .visibleOptions(command)
      .flatMap(({ long }) => long ?? []),
  );
  return `unknown option '${flag}'${similar === undefined ? '' : ` (Did you mean ${similar}?)`}`;
}

const program = new Command('mainz')
  .description(manifest.description)
  .version(manifest.version)
  .enablePositionalOptions()
  .configureOutput({ outputError: (text) => complain(usageProblem(text)) })
  .exitOverride();

addServeCommand(program);
addCtdbdCommand(program);
addControldCommand(program);
addDemoCommand(program);
addStatusCommand(program);
addObserveCommands(program);
addRecordCommands(program);
addLockCommand(program);
addBenchCommand(program);
addAdminCommands(program);
addAddressCommands(program);
addBackupCommands(program);

// A reader that has gone, as in `mainz get KEY | head`, must not take a node or a lock down with it.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code === 'EPIPE') return;
  complain(`cannot write to standard output: ${error.message}`);
  process.exitCode = EXIT.failed;
});
process.stderr.on('error', () => undefined);

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    process.exitCode = error.exitCode === 0 ? 0 : EXIT.usage;
  } else {
    complain(error);
    process.exitCode = exitCodeOf(error);
  }
}
