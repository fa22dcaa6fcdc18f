import { type Command, Option } from 'commander';
import { MainzError, messageOf } from '../api/errors.js';
import type { Connection, LockedRecord } from '../api/types.js';
import { EXIT } from './exit-codes.js';
import {
  attachWithin,
  type DatabaseFlags,
  type GatewayFlags,
  recordCommand,
  timeoutOption,
  withClient,
} from './gateway.js';
import { runGuarded } from './guarded-command.js';
import { parseExitCode } from './parse.js';
import { complain } from './terminal.js';

interface LockFlags extends GatewayFlags, DatabaseFlags {
  nonblock?: true;
  timeout?: number;
  conflictExitCode: number;
}

export function addLockCommand(program: Command): void {
  recordCommand(program, 'lock', 'run a command under a lock, as flock(1) does')
    .usage('[options] <key> -- <command...>')
    .argument('<command...>', 'run without a shell, with the fence in MAINZ_FENCE')
    .addOption(new Option('-n, --nonblock', 'fail if the lock is held').conflicts('timeout'))
    .addOption(timeoutOption())
    .option('-E, --conflict-exit-code <code>', 'the exit code if -n or -w gives up', parseExitCode, EXIT.no)
    .action(async (key: string, command: string[], flags: LockFlags) => {
      // Without the separator, `lock KEY grep -n x` would lose its -n to this command.
      if (!process.argv.slice(0, -command.length).includes('--')) {
        throw new MainzError('INVALID', 'put -- before the command: mainz lock KEY -- COMMAND');
      }
      // A routed client learns of the other gateways, so one address is enough to outlive that gateway's node.
      const route = flags.replicated === true;
      process.exitCode = await withClient(flags, (connection) => lock(connection, key, command, flags), route);
    });
}

async function lock(connection: Connection, key: string, command: string[], flags: LockFlags): Promise<number> {
  let record: LockedRecord;
  try {
    const [database, timeoutMs] = await attachWithin(connection, flags, flags.nonblock ? 0 : flags.timeout);
    record = await database.fetchLocked(key, { timeoutMs });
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
}
