import type { Command } from 'commander';
import { MainzError } from '../api/errors.js';
import { VALUE_BYTES_MAX } from '../api/limits.js';
import type { Database, WaitOptions } from '../api/types.js';
import { EXIT } from './exit-codes.js';
import { clientCommand, databaseOption, type TimedFlags, timeoutOption, withClient, within } from './gateway.js';
import { parseText } from './parse.js';
import { complain } from './terminal.js';

interface RecordFlags extends TimedFlags {
  db: string;
}

export function addRecordCommands(program: Command): void {
  const recordCommand = (name: string, description: string): Command =>
    clientCommand(program, name, description)
      .argument('<key>', "the record's key", parseText)
      .addOption(databaseOption())
      .addOption(timeoutOption(30));

  recordCommand('get', "print a record's value; exit 1 if there is none").action(get);
  recordCommand('put', 'store a record')
    .argument('[value]', 'by default, all of standard input', parseText)
    .action(async (key: string, argument: string | undefined, flags: RecordFlags) => {
      const value = argument ?? (await readStandardInput());
      await withDatabase(flags, (database, wait) => database.store(key, value, wait));
    });
  recordCommand('delete', 'delete a record').action((key: string, flags: RecordFlags) =>
    withDatabase(flags, (database, wait) => database.delete(key, wait)),
  );
}

function withDatabase<T>(flags: RecordFlags, body: (database: Database, wait: WaitOptions) => Promise<T>): Promise<T> {
  return withClient(flags, async (connection) =>
    body(await within(flags.timeout, connection.attach(flags.db)), { timeoutMs: flags.timeout }),
  );
}

async function get(key: string, flags: RecordFlags): Promise<void> {
  const value = await withDatabase(flags, (database, wait) => database.fetch(key, wait));
  if (value === undefined) {
    complain(`there is no record ${JSON.stringify(key)} in the database ${JSON.stringify(flags.db)}`);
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
