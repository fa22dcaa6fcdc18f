import { type Command, Option } from 'commander';
import type { NodeOptions } from '../api/embedded-types.js';
import { MainzError } from '../api/errors.js';
import { DEFAULT_GATEWAY } from './gateway.js';
import { parseInteger, parseList, parseSizeBytes } from './parse.js';

type Settings = Required<Omit<NodeOptions, 'signal'>>;

interface Setting<T> {
  flag: string;
  /** The value's name in the help. A switch has none. */
  value?: string;
  help: string;
  parse?: (text: string) => T;
  choices?: readonly (T & string)[];
  default?: T;
  variable?: string;
}

/** Every option of a node. This table only reads the text; `startNode` judges the values. */
const SETTINGS: { [Name in keyof Settings]: Setting<Settings[Name]> } = {
  serve: { flag: '--serve', value: 'address', help: 'the gateway; port 0 picks a free one', default: DEFAULT_GATEWAY },
  listen: { flag: '--listen', value: 'address', help: 'the peer port; without it the node is a cluster of its own' },
  advertise: { flag: '--advertise', value: 'address', help: 'the address that peers dial, where it is not --listen' },
  peers: { flag: '--peers', value: 'a,b,c', help: 'the founding nodes, this one among them', parse: parseList },
  join: { flag: '--join', value: 'a,b', help: 'members of a running cluster, tried in turn', parse: parseList },
  name: { flag: '--name', value: 'name', help: 'the identity of a joining node (default: its first address)' },
  dataDir: { flag: '--data-dir', value: 'path', help: 'where identity, membership and persistent databases are kept' },
  shards: { flag: '--shards', value: 'count', help: 'shard threads (default: cores less one)', parse: parseInteger },
  secret: {
    flag: '--secret',
    value: 'secret',
    help: 'guards the peer links and the gateway',
    variable: 'MAINZ_SECRET',
  },
  clientToken: {
    flag: '--client-token',
    value: 'token',
    help: 'lets clients use the gateway, but not administer',
    variable: 'MAINZ_CLIENT_TOKEN',
  },
  tlsCert: { flag: '--tls-cert', value: 'file', help: "the gateway's certificate chain, in PEM" },
  tlsKey: { flag: '--tls-key', value: 'file', help: 'its key, in PEM' },
  allowedHosts: {
    flag: '--allowed-hosts',
    value: 'a,b',
    help: 'further host names of a gateway without a secret',
    parse: parseList,
  },
  clientsMax: {
    flag: '--clients-max',
    value: 'count',
    help: 'connections that the gateway takes (default: 10000)',
    parse: parseInteger,
  },
  metrics: { flag: '--no-metrics', help: 'count no calls, waits, hot keys or holders' },
  insecure: { flag: '--insecure', help: 'allow listening beyond loopback without a secret' },
  leaseMs: {
    flag: '--lease-ms',
    value: 'ms',
    help: 'how long a silent node keeps its records (default: 1000)',
    parse: parseInteger,
  },
  memoryLimitBytes: {
    flag: '--memory-limit',
    value: 'size',
    help: 'room for records on this node, such as 512MiB (default: 1GiB, or a quarter of the memory if less)',
    parse: parseSizeBytes,
  },
  clusterLock: {
    flag: '--cluster-lock',
    value: 'lock',
    help: 'arbitrates in place of the majority: a file, !command or etcd://host:port/key',
  },
  clusterLockDelayMs: {
    flag: '--cluster-lock-delay-ms',
    value: 'ms',
    help: 'how late a mutex helper may notice that its lock is gone (default: 5000)',
    parse: parseInteger,
  },
  functions: { flag: '--functions', value: 'module', help: 'the module with the record functions' },
  migrateAfterCalls: {
    flag: '--migrate-after-calls',
    value: 'count',
    help: 'calls in a row that move a record; 0 is never (default: 7)',
    parse: parseInteger,
  },
  delegations: { flag: '--no-delegations', help: 'lend no read-only copies' },
  shareModes: { flag: '--no-share-modes', help: 'opens through this node neither check nor impose share modes' },
  oplocks: { flag: '--no-oplocks', help: 'opens through this node neither get nor break oplocks' },
  publicAddresses: { flag: '--public-addresses', value: 'file', help: 'the addresses that this node may hold' },
  homeAddress: { flag: '--home-address', value: 'ip', help: 'the one of them that it gets whenever it can hold it' },
  eventScripts: { flag: '--event-scripts', value: 'folder', help: 'scripts that are called as CTDB calls them' },
  monitorIntervalMs: {
    flag: '--monitor-interval-ms',
    value: 'ms',
    help: "how often the scripts check the node's health (default: 15000)",
    parse: parseInteger,
  },
  scriptTimeoutMs: {
    flag: '--script-timeout-ms',
    value: 'ms',
    help: 'how long the scripts of one event may take (default: 30000)',
    parse: parseInteger,
  },
  force: { flag: '--force', help: 'go on without nodes that may have a later generation or commit' },
  logLevel: {
    flag: '--log-level',
    value: 'level',
    help: 'JSON lines on standard error',
    choices: ['silent', 'error', 'warn', 'info', 'debug'],
    default: 'info',
  },
};

const ENTRIES: [string, Setting<unknown>][] = Object.entries(SETTINGS);

export function addNodeOptions(command: Command): Command {
  for (const [, setting] of ENTRIES) {
    const option = new Option(setting.value ? `${setting.flag} <${setting.value}>` : setting.flag, setting.help);
    if (setting.parse) option.argParser(setting.parse);
    if (setting.choices) option.choices(setting.choices);
    if (setting.variable) option.env(setting.variable);
    command.addOption(option.default(setting.default));
  }
  return command.option('--no-serve', 'open no gateway');
}

export function readNodeOptions(command: Command): NodeOptions {
  const values = ENTRIES.map(([name, { flag }]) => [name, command.getOptionValue(new Option(flag).attributeName())]);
  return Object.fromEntries(
    values.filter(([name, value]) => value !== undefined && !(name === 'serve' && value === false)),
  ) as NodeOptions;
}

const FLAGS = new Map(ENTRIES.map(([name, { flag }]) => [name, flag]));

// Quoted text is the user's. A name that is also an English word counts only where it cannot be that word.
const OPTION_NAME = /"(?:[^"\\]|\\.)*"|`\w+`|^\w+|(?<= )[a-z]+[A-Z]\w*|(?<=\b(?:give|needs|or|raise|set|uses) )\w+/g;

/** Rewrites an error of `startNode`, which names options, so that it names flags. */
export function inTermsOfFlags(error: unknown): unknown {
  if (!(error instanceof MainzError)) return error;
  const port = /^cannot open the (gateway|peer)/.exec(error.message);
  if (port !== null) {
    return new MainzError(
      error.code,
      `${(port[1] === 'gateway' ? SETTINGS.serve : SETTINGS.listen).flag}: ${error.message}`,
    );
  }
  const message = error.message.replace(OPTION_NAME, (word) => FLAGS.get(word.replaceAll('`', '')) ?? word);
  return new MainzError(error.code, message);
}
