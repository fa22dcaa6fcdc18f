import { type Command, Option } from 'commander';
import { MainzError, messageOf } from '../api/errors.js';
import type { LockedRecord } from '../api/types.js';
import { EXIT } from './exit-codes.js';
import { clientCommand, databaseOption, type GatewayFlags, timeoutOption, withClient } from './gateway.js';
import { runGuarded } from './guarded-command.js';
import { parseExitCode, parseText } from './parse.js';
import { complain } from './terminal.js';

interface LockFlags extends GatewayFlags {
  db: string;
  nonblock?: true;
  timeout?: number;
  conflictExitCode: number;
}

export function addLockCommand(program: Command): void {
  clientCommand(program, 'lock', 'run a command under a lock, as flock(1) does')
    .usage('[options] <key> -- <command...>')
    .argument('<key>', "the record's key", parseText)
    .argument('<command...>', 'run without a shell, with the fence in MAINZ_FENCE')
    .addOption(databaseOption())
    .addOption(new Option('-n, --nonblock', 'fail if the lock is held').conflicts('timeout'))
    .addOption(timeoutOption())
    .option('-E, --conflict-exit-code <code>', 'the exit code if -n or -w gives up', parseExitCode, EXIT.no)
    .action(async (key: string, command: string[], flags: LockFlags) => {
      // Without the separator, `lock KEY grep -n x` would lose its -n to this command.
      if (!process.argv.slice(0, -command.length).includes('--')) {
        throw new MainzError('INVALID', 'put -- before the command: mainz lock KEY -- COMMAND');
      }
      process.exitCode = await lock(key, command, flags);
    });
}

function lock(key: string, command: string[], flags: LockFlags): Promise<number> {
  return withClient(flags, async (connection) => {
    const database = await connection.attach(flags.db);
    let record: LockedRecord;
    try {
      record = await database.fetchLocked(key, { timeoutMs: flags.nonblock ? 0 : flags.timeout });
    } catch (error) {
      // Silent, as flock(1) is: a cron job that finds its lock taken should send no mail.
      if (error instanceof MainzError && ['BUSY', 'TIMEOUT'].includes(error.code)) return flags.conflictExitCode;
      throw error;
    }

    const loss = (cause: unknown): string => `lost the lock on ${JSON.stringify(key)} (${messageOf(cause)})`;
    const { signal } = record;
    if (signal.aborted) throw new MainzError('LOCK_LOST', `${loss(signal.reason)} before the command started`);
    const onLost = (): void => complain(`${loss(signal.reason)}; terminating the command`);
    signal.addEventListener('abort', onLost);
    const exitCode = await runGuarded(command, { ...process.env, MAINZ_FENCE: String(record.fence) }, signal);
    signal.removeEventListener('abort', onLost);
    if (signal.aborted) return EXIT.tryAgain;

    await record.unlock().catch((error: unknown) => {
      throw new MainzError('LOCK_LOST', `${loss(error)}; the command had ended with code ${exitCode}`);
    });
    return exitCode;
  });
}
