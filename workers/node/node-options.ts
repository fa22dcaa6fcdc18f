import { availableParallelism, endianness, totalmem } from 'node:os';
import { pathToFileURL } from 'node:url';
import { z } from 'zod';
import type { NodeOptions } from '../../api/embedded-types.js';
import { MainzError } from '../../api/errors.js';
import { NODES_MAX, SHARDS_MAX } from '../../api/limits.js';
import { similarName } from '../../api/suggestion.js';
import { SHARD_MEMORY_BYTES_MAX } from '../../engine/store/layout.js';
import { formatAddress, GATEWAY_PORT, isWildcard, parseAddress, PEER_PORT } from '../../net/address.js';
import { canonicalIp } from '../../net/ip.js';
import type { SambaSettings } from '../samba/settings.js';

const MIB = 1024 ** 2;

const text = z.string('must be a string').min(1, 'must not be empty');
const addresses = z.array(text, 'must be a list of addresses').min(1, 'must not be empty').max(NODES_MAX);
const flag = z.boolean('must be true or false');

function whole(min: number, max: number): z.ZodNumber {
  const message = `must be a whole number from ${min} to ${max}`;
  return z.number(message).int(message).min(min, message).max(max, message);
}

/** In a container, `totalmem` is the host's. */
function usableMemoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Infinity);
}

const optionsSchema = z.strictObject({
  listen: text.optional(),
  advertise: text.optional(),
  peers: addresses.optional(),
  join: addresses.optional(),
  name: text.max(255).optional(),
  serve: text.optional(),
  advertiseGateway: text.optional(),
  drainMs: whole(0, 3_600_000).default(10_000),
  dataDir: text.optional(),
  shards: whole(1, SHARDS_MAX).default(() => Math.min(SHARDS_MAX, Math.max(1, availableParallelism() - 1))),
  secret: text.optional(),
  previousSecret: text.optional(),
  clientToken: text.optional(),
  tlsCert: text.optional(),
  tlsKey: text.optional(),
  allowedHosts: z.array(text, 'must be a list of host names').optional(),
  clientsMax: whole(1, 1_000_000).default(10_000),
  metrics: flag.default(true),
  insecure: flag.default(false),
  leaseMs: whole(100, 600_000).default(1000),
  memoryLimitBytes: whole(MIB, SHARDS_MAX * SHARD_MEMORY_BYTES_MAX).default(() =>
    Math.floor(Math.min(1024 * MIB, usableMemoryBytes() / 4)),
  ),
  clusterLock: text.optional(),
  clusterLockDelayMs: whole(0, 600_000).default(5000),
  functions: text.optional(),
  migrateAfterCalls: whole(0, 10_000).default(7),
  delegations: flag.default(true),
  shareModes: flag.default(true),
  oplocks: flag.default(true),
  publicAddresses: text.optional(),
  homeAddress: text.optional(),
  eventScripts: text.optional(),
  monitorIntervalMs: whole(100, 3_600_000).default(15_000),
  scriptTimeoutMs: whole(100, 3_600_000).default(30_000),
  founding: flag.default(true),
  force: flag.default(false),
  logLevel: z
    .enum(['silent', 'error', 'warn', 'info', 'debug'], 'must be silent, error, warn, info or debug')
    .default('silent'),
  signal: z.instanceof(AbortSignal, { error: 'must be an AbortSignal' }).optional(),
});

/** Checked options with their defaults, and addresses in one spelling. It can be sent to a thread. */
export type NodeSettings = Omit<z.infer<typeof optionsSchema>, 'signal'> & {
  /** For `mainz ctdbd`. */
  samba?: SambaSettings;
  /** For `mainz serve --refound`. It is no option, so that it cannot be left in a configuration. */
  refound?: boolean;
};

function invalid(message: string): MainzError {
  return new MainzError('INVALID', message);
}

function unknownOption(name: string): MainzError {
  const similar = similarName(name, Object.keys(optionsSchema.shape));
  return invalid(
    `there is no option ${JSON.stringify(name)}${similar === undefined ? '' : `; did you mean ${similar}?`}`,
  );
}

export function checkNodeOptions(options: NodeOptions): NodeSettings {
  if (endianness() !== 'LE') throw new MainzError('UNAVAILABLE', 'mainz needs a little-endian processor');
  const parsed = optionsSchema.safeParse(options);
  if (!parsed.success) {
    const issue = parsed.error.issues[0];
    if (issue.code === 'unrecognized_keys') throw unknownOption(issue.keys[0]);
    throw invalid(
      issue.path.length === 0 ? 'the options must be an object' : `${String(issue.path[0])} ${issue.message}`,
    );
  }
  const settings = parsed.data;
  delete settings.signal;
  if (settings.functions?.startsWith('file:') === false) settings.functions = pathToFileURL(settings.functions).href;
  for (const option of ['listen', 'advertise', 'serve'] as const) {
    const address = settings[option];
    const port = option === 'serve' ? GATEWAY_PORT : PEER_PORT;
    if (address !== undefined) settings[option] = formatAddress(parseAddress(address, port, option));
  }
  for (const option of ['peers', 'join'] as const) {
    const list = settings[option]?.map((address) => formatAddress(parseAddress(address, PEER_PORT, option)));
    const twice = list?.find((address, i) => list.indexOf(address) !== i);
    if (twice !== undefined) throw invalid(`${option} names ${twice} twice`);
    if (list?.some((address) => address.endsWith(':0'))) throw invalid(`${option} needs real ports, not 0`);
    settings[option] = list;
  }
  for (const option of ['peers', 'join', 'advertise'] as const) {
    if (settings[option] !== undefined && settings.listen === undefined)
      throw invalid(`${option} needs listen, the peer port`);
  }
  if (settings.advertiseGateway !== undefined) {
    if (settings.serve === undefined) throw invalid('advertiseGateway needs serve, the gateway');
    if (isWildcard(parseAddress(settings.advertiseGateway, 0, 'advertiseGateway').host))
      throw invalid('advertiseGateway must be an address that clients can dial');
  }
  if (!settings.founding && settings.listen === undefined)
    throw invalid('`founding`: a node that founds no cluster needs listen, or it would wait for ever');
  if (settings.clientToken !== undefined && (settings.secret ?? settings.clientToken) === settings.clientToken)
    throw invalid('clientToken needs secret, and must differ from it');
  if (
    settings.previousSecret !== undefined &&
    (settings.secret === undefined || settings.previousSecret === settings.clientToken)
  )
    throw invalid('previousSecret needs secret, and must differ from clientToken');
  if ((settings.tlsCert === undefined) !== (settings.tlsKey === undefined))
    throw invalid('tlsCert and tlsKey go together');
  if (settings.peers !== undefined && settings.join !== undefined) throw invalid('give peers or join, not both');
  if (settings.name !== undefined && settings.join === undefined) {
    throw invalid("name is for a node that uses join; a founding node's name is its address in peers");
  }
  if (settings.homeAddress !== undefined) {
    const home = canonicalIp(settings.homeAddress.trim());
    if (home === undefined) throw invalid(`homeAddress ${JSON.stringify(settings.homeAddress)} is not an IP address`);
    if (settings.publicAddresses === undefined) throw invalid('homeAddress needs publicAddresses');
    settings.homeAddress = home;
  }
  if (settings.memoryLimitBytes / settings.shards > SHARD_MEMORY_BYTES_MAX) {
    throw invalid(`memoryLimitBytes may be at most ${SHARD_MEMORY_BYTES_MAX} for each shard; raise shards`);
  }
  return settings;
}
