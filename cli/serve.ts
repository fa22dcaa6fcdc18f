import { existsSync, realpathSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Command } from 'commander';
import type { MainzNode, NodeOptions } from '../api/embedded-types.js';
import { formatAddress, GATEWAY_PORT, parseAddress } from '../net/address.js';
import { ServiceManager } from '../net/service-manager.js';
import { exitCodeOfSignal } from './exit-codes.js';
import { addNodeOptions, readNodeFlags } from './node-options.js';
import { complain, shellWord } from './terminal.js';

// Under npm one Ctrl-C arrives twice, from the terminal and from npm.
const REPEATED_SIGNAL_MS = 1000;
const WAIT_NOTICE_MS = 3000;

const HELP_ON_SOURCES = `
Each option of the node is also a variable, such as MAINZ_DATA_DIR=/var/lib/mainz or MAINZ_METRICS=false, and a
line of the file, such as "data-dir = /var/lib/mainz". A flag outweighs a variable, and a variable the file.`;

export function addServeCommand(program: Command): void {
  const command = program
    .command('serve')
    .description('run a node in the foreground')
    .option('--config <file>', 'a file of options (env: MAINZ_CONFIG)')
    .option('--check', 'print the configuration as it is understood, and exit')
    .addHelpText('after', HELP_ON_SOURCES);
  addNodeOptions(command).action(async ({ config, check }: { config?: string; check?: true }) => {
    const { inTermsOfSources, readNodeConfiguration } = await import('./config/configuration.js');
    const configuration = readNodeConfiguration(readNodeFlags(command), config, process.env);
    configuration.warnings.forEach(complain);
    const explain = (error: unknown): never => {
      throw inTermsOfSources(error, configuration);
    };
    if (!check) return serve(configuration.options, explain);
    const { describeConfiguration } = await import('./config/check.js');
    console.log(await describeConfiguration(configuration).catch(explain));
  });
}

async function serve(options: NodeOptions, explain: (error: unknown) => never): Promise<void> {
  const leave = signalToLeave();
  const manager = new ServiceManager(process.env, complain);
  leave.addEventListener('abort', () => manager.stopping());
  const node = await start(options, leave).catch(explain);
  if (node === undefined) return;
  manager.ready(() => node.status());
  if (!leave.aborted) {
    console.log(greeting(node.gatewayAddress, options));
    await Promise.race([node.closed, new Promise((resolve) => leave.addEventListener('abort', resolve))]);
  }
  if (leave.aborted) await node.close();
  const cause = await node.closed;
  if (cause !== undefined) throw cause;
}

function signalToLeave(): AbortSignal {
  const controller = new AbortController();
  let firstAtMs: number | undefined;
  const onSignal = (signal: NodeJS.Signals): void => {
    firstAtMs ??= performance.now();
    controller.abort();
    if (performance.now() - firstAtMs < REPEATED_SIGNAL_MS) return;
    complain(`stopped by a second ${signal} before the records were handed over`);
    process.exit(exitCodeOfSignal(signal));
  };
  process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
  return controller.signal;
}

/** Gives nothing if the signal ended the wait for the cluster. */
async function start(options: NodeOptions, signal: AbortSignal): Promise<MainzNode | undefined> {
  const { startNode } = await import('../index.js');
  const others = (options.join ?? options.peers)?.join(', ');
  const notice = setTimeout(() => console.log(`Waiting for the cluster${others ? `: ${others}` : ''}`), WAIT_NOTICE_MS);
  try {
    return await startNode({ ...options, signal });
  } catch (error) {
    if (signal.aborted) return undefined;
    throw error;
  } finally {
    clearTimeout(notice);
  }
}

function greeting(gatewayAddress: string | undefined, { secret }: NodeOptions): string {
  if (gatewayAddress === undefined) return 'Serving, without a gateway';
  const { host, port } = parseAddress(gatewayAddress, GATEWAY_PORT, 'serve');
  const reachable = formatAddress({ host: host === '0.0.0.0' ? '127.0.0.1' : host === '::' ? '::1' : host, port });
  return [
    `Serving at ${gatewayAddress}`,
    `Try this in another terminal${secret === undefined ? '' : ', with the secret in MAINZ_SECRET'}:`,
    `  ${invocation()} status --gateway ${shellWord(reachable)}`,
  ].join('\n');
}

/** How another shell, in any directory, runs this very program. */
function invocation(): string {
  const main = realpathSync(fileURLToPath(new URL('main.js', import.meta.url)));
  const onPath = (process.env.PATH ?? '')
    .split(delimiter)
    // npm and npx add these for this process alone.
    .filter((folder) => !folder.includes('node_modules'))
    .map((folder) => join(folder, 'mainz'))
    .find((path) => existsSync(path));
  return onPath !== undefined && realpathSync(onPath) === main ? 'mainz' : `node ${shellWord(main)}`;
}
