import { writeFile } from 'node:fs/promises';
import { type Command, InvalidArgumentError, Option } from 'commander';
import { MainzError } from '../api/errors.js';
import { SHARDS_MAX } from '../api/limits.js';
import { type LoadSettings, type Peer, PEERS, type Rate } from '../bench/load/settings.js';
import { checkWritable, showProgress } from './bench-output.js';
import { accessOf, clientCommand, type GatewayFlags, withConnection } from './gateway.js';
import { parseDurationMs, parseInteger, parseSizeBytes } from './parse.js';
import { printable } from './terminal.js';

const MIB = 2 ** 20;
const RECORDS_BYTES_MAX = 256 * MIB;
/** Every latency of a run is kept, in 4 bytes. */
const DURATION_MS_MAX = 600_000;
const RATES_MAX = 32;

/** Fractions are in percent, and times in milliseconds. */
interface LoadFlags extends Partial<GatewayFlags> {
  nodes: number;
  shards?: number;
  keys: number;
  valueSize: number;
  zipf: number;
  locality: number;
  route?: boolean;
  replicated?: boolean;
  reads: number;
  concurrency: number;
  seed: number;
  duration: number;
  warmUp: number;
  rate?: Rate[];
  failover?: boolean;
  peers?: Peer[];
  json?: string;
  hdr?: string;
  html?: string;
}

function bounded(parse: (text: string) => number, least: number, most: number, range = `${least} to ${most}`) {
  return (text: string): number => {
    const value = parse(text);
    if (!(value >= least && value <= most)) throw new InvalidArgumentError(`The range is ${range}.`);
    return value;
  };
}

const parseDecimal = (text: string): number => (/^\s*\d+(\.\d+)?\s*$/.test(text) ? Number(text) : NaN);
const parsePercent = bounded((text) => parseDecimal(text.replace(/%\s*$/, '')), 0, 100, '0% to 100%');
const itemsOf = (text: string): string[] =>
  text
    .toLowerCase()
    .trim()
    .split(/\s*,\s*/);

function parseRates(text: string): Rate[] {
  const items = itemsOf(text);
  if (items.length > RATES_MAX) throw new InvalidArgumentError(`Give up to ${RATES_MAX} rates.`);
  return items.map((item) => {
    const amount = parseDecimal(item.replace(/[k%]$/, '')) * (item.endsWith('k') ? 1000 : 1);
    if (item.endsWith('%') && amount > 0 && amount <= 100) return { shareOfPeak: amount / 100 };
    if (!item.endsWith('%') && amount >= 1 && amount <= 1e7) return { perSecond: Math.round(amount) };
    throw new InvalidArgumentError('Write requests a second from 1 to 10000k, or fractions of the peak up to 100%.');
  });
}

function parsePeers(text: string): Peer[] {
  const names = itemsOf(text).map((name) => (name === 'valkey' ? 'redis' : name));
  if (names.join() === 'none') return [];
  const peers = PEERS.filter((peer) => names.includes(peer));
  if (peers.length < new Set(names).size) throw new InvalidArgumentError(`Write none, or some of ${PEERS.join()}.`);
  return peers;
}

export function addLoadCommand(bench: Command): void {
  const command = clientCommand(bench, 'load', 'measure latency under load, beside Valkey or Redis, etcd and ctdbd');
  // Only the flag may put load on a running cluster: neither the default address nor a variable does.
  const gateway = command.options.find(({ long }) => long === '--gateway') as Option;
  gateway.default(undefined).conflicts(['nodes', 'shards', 'failover']).envVar = undefined;
  gateway.description = 'load all of these gateways, in place of a local cluster';
  command.setOptionValue('gateway', undefined);

  const parseValueSize = bounded(parseSizeBytes, 8, MIB, '8 bytes to 1MiB');
  const parseZipf = bounded(parseDecimal, 0, 10);
  const time = (flag: string, help: string, leastMs: number, seconds: number): Option =>
    new Option(`${flag} <seconds>`, help)
      .argParser(bounded(parseDurationMs, leastMs, DURATION_MS_MAX, `${leastMs}ms to 10m`))
      .default(seconds * 1000, String(seconds));
  command
    .option('--nodes <count>', 'nodes of the local cluster', bounded(parseInteger, 1, 16), 3)
    .option('--shards <count>', "of each node (default: the node's)", bounded(parseInteger, 1, SHARDS_MAX))
    .option('--keys <count>', 'records', bounded(parseInteger, 1, 1_000_000), 20_000)
    .option('--value-size <size>', 'bytes in each', parseValueSize, 64)
    .addOption(
      new Option('--zipf [exponent]', 'skew the choice of keys').argParser(parseZipf).preset('0.99').default(0),
    )
    .option('--locality <percent>', "requests that go to their key's home node", parsePercent, 90)
    .option('--route', "send each request to its key's home, as connect() does with route: true")
    .option('--replicated', 'use a replicated database')
    .option('--reads <percent>', 'requests that only read', parsePercent, 0)
    .option('--concurrency <count>', 'requests in flight, at most', bounded(parseInteger, 1, 10_000), 256)
    .option('--seed <number>', 'of the choices', bounded(parseInteger, 0, 2 ** 32 - 1), 1)
    .addOption(time('--duration', 'of each run', 100, 5))
    .addOption(time('--warm-up', 'before each run', 0, 2))
    .option('--rate <a,b>', 'open loop at these rates: 5000, 20k, or 50% of the peak', parseRates)
    .option('--failover', 'add a run in which the leader is killed')
    .option('--peers <a,b>', `none, or some of ${PEERS.join()} (default: all, and none with --gateway)`, parsePeers)
    .option('--json <file>', 'write the results')
    .option('--hdr <file>', 'write an HdrHistogram interval log')
    .option('--html <file>', 'write a report with charts')
    .action(benchLoad);
}

async function namedGateways({ gateway, ...flags }: LoadFlags): Promise<LoadSettings['named']> {
  if (gateway === undefined) return undefined;
  for (const one of gateway) await withConnection({ ...flags, gateway: [one] }, async () => {});
  const { gateways, ...credentials } = accessOf({ ...flags, gateway });
  return { gateways, credentials };
}

async function benchLoad(flags: LoadFlags): Promise<void> {
  const { gateway, shards, keys, concurrency, seed, rate: rates = [], failover = false, route = false } = flags;
  const { nodes: localNodes, replicated = false, peers = gateway ? [] : [...PEERS] } = flags;
  const nodes = gateway?.length ?? localNodes;
  if (failover && (nodes < 3 || flags.duration < 1000)) {
    throw new MainzError('INVALID', '--failover needs 3 nodes or more, and a --duration of at least 1 s');
  }
  if (failover && route && !replicated) {
    throw new MainzError('INVALID', 'give --failover or --route: the check must know which node took each update');
  }
  if (keys * flags.valueSize > RECORDS_BYTES_MAX) {
    throw new MainzError('INVALID', `--keys times --value-size may be ${RECORDS_BYTES_MAX / MIB} MiB at most`);
  }
  const named = await namedGateways(flags);
  for (const path of [flags.json, flags.hdr, flags.html]) await checkWritable(path);

  const times = { durationMs: flags.duration, warmUpMs: flags.warmUp };
  const mix = { zipfExponent: flags.zipf, locality: flags.locality / 100, readShare: flags.reads / 100 };
  const plain = {
    nodes,
    keys,
    valueBytes: flags.valueSize,
    ...mix,
    concurrency,
    seed,
    ...times,
    failover,
    route,
    replicated,
  };
  const { runLoad } = await import('../bench/load/runner.js');
  const { formatFindings, intervalLog, loadResult } = await import('../bench/load/output.js');
  const findings = await runLoad({ ...plain, shards, rates, peers, named }, showProgress);

  process.stdout.write(`${formatFindings(findings).map(printable).join('\n')}\n`);
  if (findings.hasFailed) process.exitCode = 1;
  const rateText = (rate: Rate): string =>
    'perSecond' in rate ? String(rate.perSecond) : `${Number((rate.shareOfPeak * 100).toPrecision(6))}%`;
  const result = loadResult(findings, {
    ...plain,
    shards: shards ?? 'default',
    rates: rates.map(rateText).join() || 'none',
    peers: peers.join() || 'none',
    gateways: named?.gateways.join() ?? 'local',
  });
  if (flags.json !== undefined) await writeFile(flags.json, `${JSON.stringify(result, null, 2)}\n`);
  if (flags.hdr !== undefined) await writeFile(flags.hdr, intervalLog(findings));
  if (flags.html !== undefined) {
    const { htmlReport } = await import('../bench/report/html.js');
    await writeFile(flags.html, htmlReport(result));
  }
}
