import type { Command } from 'commander';
import { MainzError } from '../api/errors.js';
import { VALUE_BYTES_MAX } from '../api/limits.js';
import type { Database, WaitOptions } from '../api/types.js';
import { EXIT } from './exit-codes.js';
import {
  attachWithin,
  type DatabaseFlags,
  recordCommand,
  type TimedFlags,
  timeoutOption,
  withClient,
} from './gateway.js';
import { parseText } from './parse.js';
import { complain } from './terminal.js';

type RecordFlags = TimedFlags & DatabaseFlags;

export function addRecordCommands(program: Command): void {
  const timedCommand = (name: string, description: string): Command =>
    recordCommand(program, name, description).addOption(timeoutOption(30));

  timedCommand('get', "print a record's value; exit 1 if there is none").action(get);
  timedCommand('put', 'store a record')
    .argument('[value]', 'by default, all of standard input', parseText)
    .action(async (key: string, argument: string | undefined, flags: RecordFlags) => {
      const value = argument ?? (await readStandardInput());
      await withDatabase(flags, (database, wait) => database.store(key, value, wait));
    });
  timedCommand('delete', 'delete a record').action((key: string, flags: RecordFlags) =>
    withDatabase(flags, (database, wait) => database.delete(key, wait)),
  );
}

function withDatabase<T>(flags: RecordFlags, body: (database: Database, wait: WaitOptions) => Promise<T>): Promise<T> {
  return withClient(flags, async (connection) => {
    const [database, timeoutMs] = await attachWithin(connection, flags, flags.timeout);
    return body(database, { timeoutMs });
  });
}

async function get(key: string, flags: RecordFlags): Promise<void> {
  const value = await withDatabase(flags, (database, wait) => database.fetch(key, wait));
  if (value === undefined) {
    const database = `${flags.replicated ? 'replicated ' : ''}database ${JSON.stringify(flags.db)}`;
    complain(`there is no record ${JSON.stringify(key)} in the ${database}`);
    process.exitCode = EXIT.no;
    return;
  }
  process.stdout.write(value);
  if (process.stdout.isTTY && value.at(-1) !== 0x0a) process.stdout.write('\n');
}

async function readStandardInput(): Promise<Buffer> {
  if (process.stdin.isTTY) complain('reading the value from the terminal; end it with Ctrl-D');
  const chunks: Buffer[] = [];
  let lengthBytes = 0;
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    lengthBytes += chunk.length;
    if (lengthBytes > VALUE_BYTES_MAX) {
      throw new MainzError('TOO_LARGE', `standard input exceeds the limit of ${VALUE_BYTES_MAX} bytes for a value`);
    }
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}
