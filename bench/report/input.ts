import { statSync } from 'node:fs';
import { inflateSync } from 'node:zlib';
import { z } from 'zod';
import { MainzError, messageOf } from '../../api/errors.js';
import { readLines } from '../../net/user-files/text-file.js';
import { Latencies } from '../latency.js';
import type { LoadResult } from '../load/result.js';

const VERSION = 1;
const FILE_MIB_MAX = 256;
const RUNS_MAX = 1000;
const HISTOGRAM_BYTES_MAX = 1 << 20;
const HISTOGRAM_HEADER_BYTES = 40;

/** The library trusts the lengths in a histogram, so a wrong one would keep it busy for ever. */
function isHistogram(encoded: string): boolean {
  try {
    const bytes = inflateSync(Buffer.from(encoded, 'base64').subarray(8), { maxOutputLength: HISTOGRAM_BYTES_MAX });
    if (bytes.readUInt32BE(4) !== bytes.length - HISTOGRAM_HEADER_BYTES) return false;
    // Each ZigZag varint is the count of one bucket or, if odd, a number of empty buckets.
    let [buckets, value, weight] = [0, 0, 1];
    for (const byte of bytes.subarray(HISTOGRAM_HEADER_BYTES)) {
      value += (byte & 0x7f) * weight;
      weight *= 0x80;
      if (byte < 0x80) [buckets, value, weight] = [buckets + (value % 2 === 0 ? 1 : (value + 1) / 2), 0, 1];
    }
    return weight === 1 && buckets <= HISTOGRAM_BYTES_MAX && new Latencies(encoded).count >= 0;
  } catch {
    return false;
  }
}

const figure = z.number().min(0).max(1e15);

const head = {
  version: z.literal(VERSION),
  finishedAt: z.string(),
  machine: z.object({ cpu: z.string(), cores: figure, system: z.string(), node: z.string() }),
};

const settings = z.record(z.string(), z.union([z.string(), z.number(), z.boolean()]));

const loadRun = z.object({
  system: z.string(),
  mode: z.enum(['closed', 'open']),
  failover: z.boolean(),
  offeredPerSecond: figure.nullable(),
  achievedPerSecond: figure,
  operations: figure,
  errors: figure,
  firstError: z.string().nullable(),
  latencyUs: z.object({ p50: figure, p90: figure, p99: figure, p999: figure, p9999: figure, max: figure }),
  latenessUs: z.object({ p50: figure, p99: figure }).nullable(),
  histogram: z.string().refine(isHistogram, 'not a compressed HDR histogram'),
  timeline: z.array(
    z.object({
      atMs: figure,
      perSecond: figure,
      p50Us: figure.nullable(),
      p99Us: figure.nullable(),
      maxUs: figure.nullable(),
    }),
  ),
  events: z.array(z.object({ atMs: figure, text: z.string() })),
  cpuUsPerOperation: figure.nullable(),
  messagesPerOperation: figure.nullable(),
  stolenShare: figure.nullish(),
  check: z.object({
    wrongCounters: figure,
    firstWrong: z.string().nullable(),
    undoneUpdates: figure,
    fallenRecords: figure,
  }),
});

const loadResult: z.ZodType<LoadResult> = z.object({
  ...head,
  format: z.literal('mainz-load'),
  settings,
  runs: z.array(loadRun).max(RUNS_MAX),
  missing: z.array(z.object({ system: z.string(), reason: z.string() })),
});

// A detail that could not be computed is null in the file.
const details = z.record(z.string(), z.number().catch(NaN)).catch({});

const outcome = z.discriminatedUnion('state', [
  z.object({
    state: z.literal('measured'),
    value: figure,
    atLeast: z.boolean().optional(),
    details,
    samples: z.array(z.object({ value: figure, details })).max(RUNS_MAX),
  }),
  z.object({ state: z.enum(['missing', 'skipped', 'failed']), reason: z.string().catch('') }),
]);

const benchRow = z.object({
  name: z.string(),
  unit: z.enum(['perSecond', 'microseconds']),
  peerName: z.string(),
  ours: outcome,
  peer: outcome,
  ratio: figure.nullable(),
  stolenShare: figure.nullish(),
});

const benchResult = z
  .object({
    ...head,
    format: z.literal('mainz-bench'),
    settings: settings.default({}),
    rows: z.array(benchRow).max(RUNS_MAX).optional(),
    micro: z
      .array(z.object({ name: z.string(), nanoseconds: figure, marginPercent: figure }))
      .max(RUNS_MAX)
      .optional(),
  })
  .refine(({ rows, micro }) => rows !== undefined || micro !== undefined, { path: ['rows'], error: 'missing' });

/** What it takes to compare results of `mainz bench`, and to judge one by the targets. */
export type BenchResult = z.infer<typeof benchResult>;

export type Result = LoadResult | BenchResult;

function invalid(path: string, problem: string): MainzError {
  return new MainzError('INVALID', `${path} ${problem}`);
}

function readJson(path: string): unknown {
  let stats;
  try {
    stats = statSync(path);
  } catch (error) {
    const absent = (error as NodeJS.ErrnoException).code === 'ENOENT';
    throw invalid(path, absent ? 'does not exist' : `cannot be read: ${messageOf(error)}`);
  }
  if (stats.isDirectory() || stats.isCharacterDevice() || stats.isBlockDevice()) throw invalid(path, 'is not a file');
  if (stats.size > FILE_MIB_MAX * 2 ** 20) throw invalid(path, `is larger than ${FILE_MIB_MAX} MiB`);
  const lines = readLines(path) ?? [];
  if (lines.length === 0) throw invalid(path, 'is empty');
  try {
    return JSON.parse(lines.map((line) => line.text).join('\n'));
  } catch (error) {
    throw invalid(path, `is not JSON: ${messageOf(error)}`);
  }
}

/** Fields that it does not know are left out, since adding one does not raise the version. */
export function readResult(path: string): Result {
  const json = readJson(path);
  const { format, version } = z.looseObject({}).catch({}).parse(json);
  if (format !== 'mainz-load' && format !== 'mainz-bench') {
    const found =
      typeof format === 'string' ? `its format is ${JSON.stringify(format.slice(0, 40))}` : 'it names no format';
    throw invalid(path, `is not a result of mainz bench: ${found}, where mainz-load or mainz-bench is expected`);
  }
  if (typeof version === 'number' && version > VERSION) {
    throw invalid(
      path,
      `is version ${version} of ${format}, and this mainz reads version ${VERSION}; use a later mainz`,
    );
  }
  const parsed = (format === 'mainz-load' ? loadResult : benchResult).safeParse(json);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  throw invalid(path, `is damaged at ${z.core.toDotPath(issue.path)}: ${issue.message}`);
}
