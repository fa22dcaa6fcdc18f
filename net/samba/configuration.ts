import { existsSync, readdirSync, statSync } from 'node:fs';
import { isIP } from 'node:net';
import { isAbsolute, join } from 'node:path';
import { MainzError } from '../../api/errors.js';
import type { PublicAddress } from '../../engine/addresses/agent.js';
import { parseAddress } from '../address.js';
import { readPublicAddresses } from '../user-files/public-addresses.js';
import { secretIn } from '../user-files/secret-file.js';
import { CtdbConf } from '../user-files/ctdb-conf.js';
import { readNodes } from '../user-files/nodes-file.js';
import { readTunables, TUNABLE_DEFAULTS, type Tunables } from '../user-files/tunables.js';

const LEASE_MS = 5000;
const LEASE_MS_MAX = 600_000;
const LOG_LEVELS: Record<string, number> = { error: 0, err: 0, warning: 1, warn: 1, notice: 3, info: 5, debug: 10 };

/** What ctdbd's files and variables say. It can be sent to a thread. */
export interface CtdbConfiguration {
  base: string;
  socketPath: string;
  pidPath: string;
  nodesSource: string;
  nodes: (string | null)[];
  nodeAddress: string | undefined;
  clusterLock: string | undefined;
  directories: { volatile: string; persistent: string; state: string };
  scriptsDirectory: string;
  /** Undefined if failover is disabled. The file need not exist. */
  addressesPath: string | undefined;
  publicAddresses: PublicAddress[];
  usesMutexes: boolean;
  startsStopped: boolean;
  startsDisabled: boolean;
  /** As CTDB numbers them. */
  logLevel: number;
  tunables: Tunables;
  leaseMs: number;
  secret: string | undefined;
  previousSecret: string | undefined;
  warnings: string[];
}

function filesIn(directory: string, pattern: RegExp): string[] {
  return existsSync(directory)
    ? readdirSync(directory)
        .filter((name) => pattern.test(name))
        .sort()
        .map((name) => join(directory, name))
    : [];
}

function leaseMsOf({ KeepaliveInterval: interval, KeepaliveLimit: limit }: Partial<Tunables>, path: string): number {
  if (interval === undefined && limit === undefined) return LEASE_MS;
  const leaseMs = (interval ?? TUNABLE_DEFAULTS.KeepaliveInterval) * (limit ?? TUNABLE_DEFAULTS.KeepaliveLimit) * 1000;
  if (leaseMs > 0 && leaseMs <= LEASE_MS_MAX) return leaseMs;
  throw new MainzError(
    'INVALID',
    `${path}: KeepaliveInterval × KeepaliveLimit is ${leaseMs / 1000} s; make it 1 to ${LEASE_MS_MAX / 1000}`,
  );
}

function readSecret(path: string, warnings: string[], mayBeEmpty = false): string | undefined {
  const secret = secretIn(path, mayBeEmpty);
  const isOpen = secret !== undefined && (statSync(path).mode & 0o007) !== 0;
  if (isOpen) warnings.push(`${path} is open to every user; run chmod 600 on it`);
  return secret;
}

export function readSecrets(
  base: string,
  environment: NodeJS.ProcessEnv,
  warnings: string[],
): Pick<CtdbConfiguration, 'secret' | 'previousSecret'> {
  return {
    secret: environment.MAINZ_SECRET || readSecret(join(base, 'mainz.secret'), warnings),
    previousSecret:
      environment.MAINZ_PREVIOUS_SECRET || readSecret(join(base, 'mainz.previous-secret'), warnings, true),
  };
}

export function readConfiguration(environment: NodeJS.ProcessEnv): CtdbConfiguration {
  const isTest = environment.CTDB_TEST_MODE !== undefined;
  if (isTest && !environment.CTDB_BASE) throw new MainzError('INVALID', 'CTDB_TEST_MODE needs CTDB_BASE');
  const base = environment.CTDB_BASE || '/etc/ctdb';
  const [etc, run] = isTest ? [base, join(base, 'run')] : ['/etc/ctdb', '/run/ctdb'];
  const warnings: string[] = [];
  const conf = new CtdbConf(join(etc, 'ctdb.conf'), warnings);
  const tunablesPath = join(etc, 'ctdb.tunables');
  const tunables = readTunables([tunablesPath, ...filesIn(join(etc, 'tunables.d'), /\.tunables$/)], warnings);
  const nodesSource = conf.text('nodes list') ?? join(base, 'nodes');
  const nodes = readNodes(nodesSource);
  const canonical = (ip: string): string => parseAddress(ip, 0, 'node address').host;
  const nodeAddress = conf.text(
    'node address',
    (ip) => (isIP(ip) === 0 || !nodes.includes(canonical(ip))) && `use one of the addresses in ${nodesSource}`,
  );
  const directory = (kind: string): string =>
    conf.text(
      `${kind} database directory`,
      (path) => !(isAbsolute(path) && existsSync(path)) && 'create that directory, and give its full path',
    ) ?? `/var/lib/ctdb/${kind}`;
  const lock = (key: string): string | undefined =>
    conf.text(key, (value) => !/^(\/|!|etcds?:)/.test(value) && "give a file's full path, or !command");
  const level =
    conf.text(
      'log level',
      (name) =>
        !Object.hasOwn(LOG_LEVELS, name.toLowerCase()) &&
        !/^\d+$/.test(name) &&
        'write ERROR, WARNING, NOTICE, INFO or DEBUG',
    ) ?? 'notice';
  conf.text('transport', (name) => name.toLowerCase() !== 'tcp' && 'mainz speaks only tcp');
  for (const key of ['leader capability', 'lmaster capability'])
    if (!conf.flag(key, true)) warnings.push(`"${key} = false" has no effect here`);
  const addressesPath = conf.flag('disabled', false) ? undefined : join(base, 'public_addresses');
  const ownAddresses = nodes.filter((ip) => ip !== null);
  const clusterLock = lock('cluster lock') ?? lock('recovery lock');
  const helper = environment.CTDB_CLUSTER_MUTEX_HELPER;
  return {
    ...{ base, nodesSource, nodes, warnings, addressesPath },
    publicAddresses: addressesPath === undefined ? [] : (readPublicAddresses(addressesPath, ownAddresses) ?? []),
    scriptsDirectory: join(etc, 'events/legacy'),
    socketPath: environment.CTDB_SOCKET || join(run, 'ctdbd.socket'),
    pidPath: environment.CTDB_PIDFILE || join(run, 'ctdbd.pid'),
    nodeAddress: nodeAddress && canonical(nodeAddress),
    clusterLock: helper && clusterLock?.startsWith('/') ? `!${helper} ${clusterLock}` : clusterLock,
    directories: { volatile: directory('volatile'), persistent: directory('persistent'), state: directory('state') },
    usesMutexes: conf.flag('tdb mutexes', true),
    startsStopped: conf.flag('start as stopped', false),
    startsDisabled: conf.flag('start as disabled', false),
    logLevel: LOG_LEVELS[level.toLowerCase()] ?? Number(level),
    tunables: { ...TUNABLE_DEFAULTS, ...tunables },
    leaseMs: leaseMsOf(tunables, tunablesPath),
    ...readSecrets(base, environment, warnings),
  };
}
