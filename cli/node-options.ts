import { type Command, Option } from 'commander';
import type { NodeOptions } from '../api/embedded-types.js';
import { DEFAULT_GATEWAY } from './gateway.js';
import { parseInteger, parseList, parseSizeBytes } from './parse.js';

type Settings = Required<Omit<NodeOptions, 'signal'>> & {
  secretFile: string;
  previousSecretFile: string;
  clientTokenFile: string;
};
export type SettingName = keyof Settings;
export type FlagValues = Map<SettingName, unknown>;

interface Setting<T> {
  flag: string;
  /** The value's name in the help. A switch has none. */
  value?: string;
  help: string;
  parse?: (text: string) => T;
  choices?: readonly (T & string)[];
  default?: T;
  isSecret?: true;
  /** The secret that this file holds. */
  fileOf?: SettingName;
  /** The file may be missing or empty, so that it can be named before it is needed. */
  mayBeAbsent?: true;
}

/** Every option of a node. This table only reads the text; `startNode` judges the values. */
export const SETTINGS: { [Name in keyof Settings]: Setting<Settings[Name]> } = {
  serve: { flag: '--serve', value: 'address', help: 'the gateway; port 0 picks a free one', default: DEFAULT_GATEWAY },
  advertiseGateway: {
    flag: '--advertise-gateway',
    value: 'address',
    help: 'the address that routed clients dial, where it is not --serve',
  },
  drainMs: {
    flag: '--drain-ms',
    value: 'ms',
    help: "how long a node that leaves waits for its clients' locks (default: 10000)",
    parse: parseInteger,
  },
  listen: { flag: '--listen', value: 'address', help: 'the peer port; without it the node is a cluster of its own' },
  advertise: { flag: '--advertise', value: 'address', help: 'the address that peers dial, where it is not --listen' },
  peers: { flag: '--peers', value: 'a,b,c', help: 'the founding nodes, this one among them', parse: parseList },
  join: { flag: '--join', value: 'a,b', help: 'members of a running cluster, tried in turn', parse: parseList },
  founding: { flag: '--no-founding', help: 'without state, wait for the cluster and never found a new one' },
  name: { flag: '--name', value: 'name', help: 'the identity of a joining node (default: its first address)' },
  dataDir: { flag: '--data-dir', value: 'path', help: 'where identity, membership and persistent databases are kept' },
  shards: { flag: '--shards', value: 'count', help: 'shard threads (default: cores less one)', parse: parseInteger },
  secret: {
    flag: '--secret',
    value: 'secret',
    help: 'guards the peer links and the gateway',
    isSecret: true,
  },
  secretFile: { flag: '--secret-file', value: 'file', help: 'a file that holds the secret', fileOf: 'secret' },
  previousSecret: {
    flag: '--previous-secret',
    value: 'secret',
    help: 'is accepted too, while the cluster changes its secret',
    isSecret: true,
  },
  previousSecretFile: {
    flag: '--previous-secret-file',
    value: 'file',
    help: 'a file that holds it; if it is missing or empty, there is none',
    fileOf: 'previousSecret',
    mayBeAbsent: true,
  },
  clientToken: {
    flag: '--client-token',
    value: 'token',
    help: 'lets clients use the gateway, but not administer',
    isSecret: true,
  },
  clientTokenFile: {
    flag: '--client-token-file',
    value: 'file',
    help: 'a file that holds the token',
    fileOf: 'clientToken',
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
    help: 'WebSocket clients that the gateway takes (default: 10000)',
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
    help: 'how late a mutex helper may notice that its lock is gone, and how long etcd may be silent (default: 5000)',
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

export const SETTING_LIST = Object.entries(SETTINGS) as [SettingName, Setting<unknown>][];

/** The setting's name in the file: its flag without the dashes, and without `no-`. */
export function wordOf(name: SettingName): string {
  return SETTINGS[name].flag.replace(/^--(no-)?/, '');
}

export function isPath(name: SettingName, text: string): boolean {
  if (name === 'clusterLock') return !/^(!|\w+:\/\/)/.test(text);
  if (name === 'functions') return !text.startsWith('file:');
  return ['path', 'file', 'folder'].includes(SETTINGS[name].value ?? '');
}

export function addNodeOptions(command: Command): Command {
  for (const [, setting] of SETTING_LIST) {
    const option = new Option(setting.value ? `${setting.flag} <${setting.value}>` : setting.flag, setting.help);
    if (setting.parse) option.argParser(setting.parse);
    if (setting.choices) option.choices(setting.choices);
    command.addOption(option.default(setting.default));
  }
  return command.option('--no-serve', 'open no gateway');
}

/** Only those that are on the command line. */
export function readNodeFlags(command: Command): FlagValues {
  const flags: FlagValues = new Map();
  for (const [name, { flag }] of SETTING_LIST) {
    const attribute = new Option(flag).attributeName();
    if (command.getOptionValueSource(attribute) === 'cli') flags.set(name, command.getOptionValue(attribute));
  }
  return flags;
}
