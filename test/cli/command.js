import { spawn } from 'node:child_process';
import { join } from 'node:path';
import { after } from 'node:test';
import { fileURLToPath } from 'node:url';
import { waitFor } from '../support/wait.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
export const MAIN = join(ROOT, 'dist/cli/main.js');

/** A user's environment: nothing of mainz's, of the test runner's, or of the npm script that runs the tests. */
const USER_ENV = Object.fromEntries(
  Object.entries(process.env).filter(
    ([name]) => !/^(MAINZ_|NODE_TEST|INIT_CWD|npm_(?!config_)|npm_config_local_prefix)/.test(name),
  ),
);

const running = new Set();
const killAll = () => running.forEach((launched) => launched.signalGroup('SIGKILL'));
after(killAll);
// Their groups are their own, so neither Ctrl-C nor the runner's timeout would reach them.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
process.on('exit', killAll);

/** Starts a program in a process group of its own. `ended` resolves once all that share its output have ended. */
export function launch(program, args, { input, env, cwd } = {}) {
  const child = spawn(program, args, { cwd, env: { ...USER_ENV, ...env }, detached: true });
  const chunks = [];
  const launched = {
    child,
    stdout: '',
    stderr: '',
    signalGroup(signal) {
      try {
        process.kill(-child.pid, signal);
      } catch (error) {
        if (error.code !== 'ESRCH') throw error;
      }
    },
    async printed(pattern, timeoutMs) {
      const over = () => pattern.test(launched.stdout) || !running.has(launched);
      await waitFor(`${pattern} from ${program}`, over, timeoutMs);
      const match = pattern.exec(launched.stdout);
      if (match === null) throw new Error(`ended without ${pattern}:\n${launched.stdout}${launched.stderr}`);
      return match;
    },
    ended: new Promise((resolve, reject) => {
      child.on('error', reject);
      child.on('close', (code, signal) => {
        running.delete(launched);
        resolve({
          code: code ?? signal,
          stdout: launched.stdout,
          stderr: launched.stderr,
          bytes: Buffer.concat(chunks),
        });
      });
    }),
  };
  if (child.pid !== undefined) running.add(launched);
  child.stdout.on('data', (chunk) => {
    chunks.push(chunk);
    launched.stdout += chunk;
  });
  child.stderr.on('data', (chunk) => {
    launched.stderr += chunk;
  });
  // A program may end without reading its input.
  child.stdin.on('error', () => {});
  if (input !== null) child.stdin.end(input);
  return launched;
}

/** Runs a program to its end, and throws with its output if it fails. */
export async function succeed(program, args, options) {
  const result = await launch(program, args, options).ended;
  if (result.code === 0) return result;
  throw new Error(`${program} ${args.join(' ')} ended with ${result.code}:\n${result.stdout}${result.stderr}`);
}

export function launchMainz(args, options) {
  return launch(process.execPath, [MAIN, ...args], options);
}

export function mainz(args, options) {
  return launchMainz(args, options).ended;
}

/** Starts `mainz serve` on a free port. The result's `launch` and `run` address commands to it. */
export async function serve(args = [], options = {}) {
  const server = launchMainz(['serve', '--serve', '127.0.0.1:0', '--shards', '1', ...args], options);
  const [, gateway] = await server.printed(/^Serving at (\S+)\n/m);
  const launchClient = (args, { env, ...rest } = {}) =>
    launchMainz(args, { env: { MAINZ_GATEWAY: gateway, ...env }, ...rest });
  return { server, gateway, launch: launchClient, run: (args, options) => launchClient(args, options).ended };
}
