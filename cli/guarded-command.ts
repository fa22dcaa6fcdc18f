import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { messageOf } from '../api/errors.js';
import { EXIT, exitCodeOfSignal } from './exit-codes.js';
import { terminateTree } from '../net/scripts/process-tree.js';
import { complain } from './terminal.js';

const FORWARDED_SIGNALS = ['SIGHUP', 'SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGUSR1', 'SIGUSR2'] as const;

/** Runs a command that must not go on after `lost` aborts or this process dies. Gives its exit code, as a shell would. */
export async function runGuarded(command: string[], env: NodeJS.ProcessEnv, lost: AbortSignal): Promise<number> {
  const [program, ...args] = command;
  let child: ChildProcess | undefined;
  let terminated: Promise<void> | undefined;
  const forward = (signal: NodeJS.Signals): void => {
    child?.kill(signal);
  };
  const terminate = (): void => {
    if (child?.pid !== undefined) terminated = terminateTree(child.pid);
  };
  for (const signal of FORWARDED_SIGNALS) process.on(signal, forward);
  lost.addEventListener('abort', terminate);
  try {
    // It stays in this process group, so that it keeps the terminal and Ctrl-Z stops both.
    child = spawn(program, args, { stdio: 'inherit', env });
    if (child.pid !== undefined) killIfOrphaned(child);
    // Not `once`, which would reject on a signal that cannot be sent, and so end the lock before the command.
    const exited = new Promise<number>((resolve) => {
      child?.on('exit', (code, signal) => resolve(signal === null ? Number(code) : exitCodeOfSignal(signal)));
    });
    await once(child, 'spawn');
    child.on('error', complain);
    return await exited;
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    const cause = code === 'ENOENT' ? 'not found' : code === 'EACCES' ? 'permission denied' : messageOf(error);
    complain(`cannot run ${JSON.stringify(program)}: ${cause}`);
    return code === 'ENOENT' ? EXIT.notFound : EXIT.cannotRun;
  } finally {
    lost.removeEventListener('abort', terminate);
    await terminated;
    for (const signal of FORWARDED_SIGNALS) process.off(signal, forward);
  }
}

/** A SIGKILL of this process frees the lock and runs no handler. A small shell sees its input end, and acts for us. */
function killIfOrphaned(child: ChildProcess): void {
  const watcher = spawn('/bin/sh', ['-c', 'read -r _ || kill -KILL "$0"', String(child.pid)], {
    stdio: ['pipe', 'ignore', 'ignore'],
    detached: true,
  });
  watcher.on('error', (error) => complain(`the command will outlive a SIGKILL of this process: ${error.message}`));
  watcher.stdin?.on('error', () => undefined);
  child.once('exit', () => watcher.stdin?.end('\n'));
}
