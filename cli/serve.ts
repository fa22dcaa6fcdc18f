import { existsSync, realpathSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Command } from 'commander';
import type { MainzNode } from '../api/embedded-types.js';
import { MainzError, messageOf } from '../api/errors.js';
import { formatAddress, GATEWAY_PORT, parseAddress } from '../net/address.js';
import { exitWithoutThreads } from '../net/libc.js';
import { ServiceManager } from '../net/service-manager.js';
import type { NodeSettings } from '../workers/node/node-options.js';
import type { Configuration } from './config/configuration.js';
import { exitCodeOfSignal } from './exit-codes.js';
import { addNodeOptions, type FlagValues, readNodeFlags } from './node-options.js';
import type { Reloader } from './reloader.js';
import { complain, shellWord } from './terminal.js';

// Under npm one Ctrl-C arrives twice, from the terminal and from npm.
const REPEATED_SIGNAL_MS = 1000;
const WAIT_NOTICE_MS = 3000;

const HELP_ON_SOURCES = `
Each option of the node is also a variable, such as MAINZ_DATA_DIR=/var/lib/mainz or MAINZ_METRICS=false, and a
line of the file, such as "data-dir = /var/lib/mainz". A flag outweighs a variable, and a variable the file.`;

interface ServeFlags {
  config?: string;
  check?: true;
  refound?: true;
}

export function addServeCommand(program: Command): void {
  const command = program
    .command('serve')
    .description('run a node in the foreground')
    .option('--config <file>', 'a file of options (env: MAINZ_CONFIG)')
    .option('--check', 'print the configuration as it is understood, and exit')
    .option('--refound', 'make this node and its data the whole cluster, when the others are lost for good')
    .addHelpText('after', HELP_ON_SOURCES);
  addNodeOptions(command).action((own: ServeFlags) => run(own, readNodeFlags(command)));
}

async function run({ config, check, refound }: ServeFlags, flags: FlagValues): Promise<void> {
  const [{ inTermsOfSources, readNodeConfiguration }, { checkNodeOptions }, { Reloader }] = await Promise.all([
    import('./config/configuration.js'),
    import('../workers/node/node-options.js'),
    import('./reloader.js'),
  ]);
  const read = (warn: (message: string) => void, first?: Configuration): Configuration => {
    const configuration = readNodeConfiguration(flags, config, process.env, first);
    if (refound) prepareRefounding(configuration, flags);
    for (const warning of configuration.warnings) warn(warning);
    return configuration;
  };
  const settingsOf = (configuration: Configuration): NodeSettings => {
    try {
      return { ...checkNodeOptions(configuration.options), refound };
    } catch (error) {
      throw inTermsOfSources(error, configuration);
    }
  };
  const first = read(complain);
  const explain = (error: unknown): never => {
    throw inTermsOfSources(error, first);
  };
  if (!check) return serve(settingsOf(first), new Reloader((warn) => settingsOf(read(warn, first))), explain);
  const { describeConfiguration } = await import('./config/check.js');
  console.log(await describeConfiguration(first).catch(explain));
}

/** A variable or the file is for every start, and this flag for one, so it outweighs them. */
function prepareRefounding({ options, sources }: Configuration, flags: FlagValues): void {
  if (flags.has('founding')) throw new MainzError('INVALID', 'give --refound or --no-founding, not both');
  if (flags.has('join')) throw new MainzError('INVALID', 'give --refound or --join, not both');
  if (options.dataDir === undefined)
    throw new MainzError('INVALID', '--refound needs --data-dir, with the data to keep');
  // The name of a node that once joined is in its directory.
  if (options.join !== undefined) delete options.name;
  delete options.join;
  delete options.founding;
  sources.delete('founding');
}

async function serve(settings: NodeSettings, reloader: Reloader, explain: (error: unknown) => never): Promise<void> {
  const leave = signalToLeave();
  const manager = new ServiceManager(process.env, complain);
  leave.addEventListener('abort', () => manager.stopping());
  const node = await start(settings, reloader, leave).catch(explain);
  if (node === undefined) return;
  manager.ready(() => node.status());
  if (!leave.aborted) {
    console.log(greeting(node.gatewayAddress, settings));
    await Promise.race([node.closed, new Promise((resolve) => leave.addEventListener('abort', resolve))]);
  }
  if (leave.aborted) await node.close();
  const cause = await node.closed;
  // The node has done as it was told, and a service manager must not bring it back.
  if (isRemoval(cause)) complain(cause);
  else if (cause !== undefined) throw cause;
}

function isRemoval(failure: unknown): boolean {
  return failure instanceof MainzError && failure.code === 'CLOSED';
}

function signalToLeave(): AbortSignal {
  const controller = new AbortController();
  let firstAtMs: number | undefined;
  const onSignal = (signal: NodeJS.Signals): void => {
    firstAtMs ??= performance.now();
    controller.abort();
    if (performance.now() - firstAtMs < REPEATED_SIGNAL_MS) return;
    complain(`stopped by a second ${signal} before the records were handed over`);
    exitWithoutThreads(exitCodeOfSignal(signal));
  };
  process.on('SIGINT', onSignal).on('SIGTERM', onSignal);
  return controller.signal;
}

/** Gives nothing if the signal ended the wait for the cluster. */
async function start(settings: NodeSettings, reloader: Reloader, signal: AbortSignal): Promise<MainzNode | undefined> {
  const { launchNode } = await import('../workers/node/start-node.js');
  const others = (settings.join ?? settings.peers)?.join(', ');
  const notice = setTimeout(() => console.log(`Waiting for the cluster${others ? `: ${others}` : ''}`), WAIT_NOTICE_MS);
  try {
    return await launchNode(settings, signal, reloader.attach);
  } catch (error) {
    if (signal.aborted && error === signal.reason) return undefined;
    // To start a node that was removed is a mistake, which a restart does not mend.
    throw isRemoval(error) ? new MainzError('INVALID', messageOf(error)) : error;
  } finally {
    clearTimeout(notice);
  }
}

function greeting(gatewayAddress: string | undefined, { secret }: NodeSettings): string {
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
