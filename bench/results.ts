import { availableParallelism, cpus, release, type } from 'node:os';
import type { Goal, Row } from './rows.js';
import type { Settings } from './settings.js';
import { median } from './statistics.js';
import type { Sample } from './workloads/workload.js';

/** Raised when a field of the result file changes its meaning or goes. */
const RESULT_VERSION = 1;

/** One side of a row. When measured, its figures are the medians of its samples. */
export type Outcome =
  ({ state: 'measured'; samples: Sample[] } & Sample) | { state: 'missing' | 'skipped' | 'failed'; reason: string };

/** `met` is null when a figure is lacking. */
export type Verdict = Goal & { met: boolean | null };

export interface RowResult extends Pick<Row, 'name' | 'unit' | 'peerName'> {
  ours: Outcome;
  peer: Outcome;
  ratio: number | null;
  /** Our rate over the peer's, in a row whose goals depend on it. */
  rateRatio: number | null;
  first: Verdict | null;
  target: Verdict | null;
  /** Of the time of all cores during both sides' runs, what the hypervisor withheld. */
  stolenShare?: number | null;
  /** The peer's version and its client's, where the row knows them. */
  peerVersion?: string;
}

export function measured(samples: Sample[]): Outcome {
  const value = median(samples.map((sample) => sample.value));
  const names = Object.keys(samples[0].details);
  return {
    state: 'measured',
    value,
    atLeast: samples.filter((sample) => sample.atLeast).length * 2 >= samples.length,
    details: Object.fromEntries(names.map((name) => [name, median(samples.map((sample) => sample.details[name]))])),
    samples,
  };
}

/** Runs that follow each other meet the machine at one speed. The medians of two sides over minutes do not. */
function ratioOfPairs(ours: readonly Sample[], peer: readonly Sample[]): number {
  return median(ours.map(({ value }, run) => value / peer[run].value));
}

export function judge(row: Row, ours: Outcome, peer: Outcome): RowResult {
  const both = ours.state === 'measured' && peer.state === 'measured';
  let ratio: number | null = null;
  if (both) ratio = row.starts === undefined ? ours.value / peer.value : ratioOfPairs(ours.samples, peer.samples);
  const rateRatio = both && row.atPeerRate ? ours.details.perSecond / peer.details.perSecond : null;
  const verdict = (goal: Goal): Verdict => {
    const ourValue = ours.state === 'measured' ? ours.value : null;
    const [figure, bound] = 'ratio' in goal ? [ratio, goal.ratio] : [ourValue, goal.value];
    if (figure === null) return { ...goal, met: null };
    const reached = row.unit === 'perSecond' ? figure >= bound : figure <= bound;
    return { ...goal, met: reached && (rateRatio === null || rateRatio >= 1) };
  };
  const { name, unit, peerName } = row;
  const first = row.first ? verdict(row.first) : null;
  return { name, unit, peerName, ours, peer, ratio, rateRatio, first, target: row.target ? verdict(row.target) : null };
}

export function thisMachine(): { cpu: string; cores: number; system: string; node: string } {
  return {
    cpu: cpus()[0]?.model ?? 'unknown',
    cores: availableParallelism(),
    system: `${type()} ${release()}`,
    node: process.versions.node,
  };
}

export function resultFile(results: { settings: Settings; rows: RowResult[] } | { micro: unknown[] }): string {
  const machine = thisMachine();
  const head = { format: 'mainz-bench', version: RESULT_VERSION, finishedAt: new Date().toISOString(), machine };
  return `${JSON.stringify({ ...head, ...results }, null, 2)}\n`;
}
