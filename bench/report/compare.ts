import type { LoadResult } from '../load/result.js';
import { formatFigure } from '../report.js';
import { stolenTimeNotes } from '../stolen-time.js';
import { formatRate, labelOf, machineFacts, RUN_FIGURES, type RunFigure, uniqueNames } from './figures.js';
import type { BenchResult, Result } from './input.js';

export interface Comparison {
  /** Row, figure, A, B and the change. The row is named on its first line only. */
  changes: string[][];
  onlyA: string[];
  onlyB: string[];
  warnings: string[];
}

interface Figure {
  text: string;
  /** Null where there is no exact figure to compare. */
  value: number | null;
  better?: RunFigure['better'];
  /** How far the same measurement strayed, where that is known. */
  spread?: { low: number; high: number };
}

interface Row {
  /** Rows with the same key match. */
  key: string;
  label: string;
  figures: Map<string, Figure>;
}

const NOT_MEASURED: Figure = { text: '-', value: null };

function loadRows({ runs }: LoadResult, sameFractions: boolean): Row[] {
  return runs.map((run) => {
    const figures = new Map<string, Figure>();
    const offered = run.offeredPerSecond;
    const byOrder = sameFractions || run.failover;
    if (byOrder && offered !== null) figures.set('offered', { text: formatRate(offered), value: offered });
    for (const { name, of, format, better } of RUN_FIGURES) {
      const value = of(run);
      if (value === null || better === undefined) continue;
      // To achieve more when offered more is no gain.
      const follows = name === 'achieved' && figures.has('offered');
      figures.set(name, { text: format(value), value, better: follows ? undefined : better });
    }
    const key = JSON.stringify([run.system, run.mode, run.failover, byOrder ? null : offered]);
    return { key, label: labelOf(run), figures };
  });
}

function benchRows({ rows = [] }: BenchResult): Row[] {
  return rows.map(({ name, unit, peerName, ours, peer, ratio }) => {
    const better = unit === 'perSecond' ? 'higher' : 'lower';
    const side = (outcome: typeof ours): Figure => {
      if (outcome.state !== 'measured') return { text: outcome.state, value: null };
      const text = formatFigure(outcome.value, unit);
      if (outcome.atLeast) return { text: `over ${text}`, value: null };
      const values = outcome.samples.map((sample) => sample.value);
      const spread = values.length > 1 ? { low: Math.min(...values), high: Math.max(...values) } : undefined;
      return { text, value: outcome.value, better, spread };
    };
    const [mainz, other] = [side(ours), side(peer)];
    const figures = new Map([
      ['mainz', mainz],
      [peerName, other],
    ]);
    if (ratio !== null && mainz.value !== null && other.value !== null) {
      // The ratio strays as far as its two sides let it.
      const spread = mainz.spread &&
        other.spread && { low: mainz.spread.low / other.spread.high, high: mainz.spread.high / other.spread.low };
      figures.set('ratio', { text: `${Number(ratio.toPrecision(3))}×`, value: ratio, better, spread });
    }
    return { key: `${unit} ${name}`, label: name, figures };
  });
}

function microRows({ micro = [] }: BenchResult): Row[] {
  return micro.map(({ name, nanoseconds, marginPercent }) => {
    const margin = (nanoseconds * marginPercent) / 100;
    const spread = { low: nanoseconds - margin, high: nanoseconds + margin };
    const time: Figure = { text: `${nanoseconds.toFixed(1)} ns`, value: nanoseconds, better: 'lower', spread };
    return { key: `micro ${name}`, label: name, figures: new Map([['time', time]]) };
  });
}

/** Rows that are alike match in their order. */
function rowsOf(result: Result, sameFractions: boolean): Map<string, Row> {
  const rows =
    result.format === 'mainz-load' ? loadRows(result, sameFractions) : [...benchRows(result), ...microRows(result)];
  const unique = uniqueNames((key, count) => `${key} ${count}`);
  return new Map(rows.map((row) => [unique(row.key), row]));
}

function describeChange(a: Figure, b: Figure): string {
  if (a.value === null || b.value === null) return '';
  const ratio = b.value / a.value;
  const percent = Math.abs(ratio - 1) * 100;
  if (a.value === b.value || percent < 0.05) return 'same';
  const rose = b.value > a.value;
  const size =
    a.value === 0
      ? 'from 0'
      : ratio >= 2
        ? `${Number(ratio.toPrecision(3))}×`
        : `${rose ? '+' : '-'}${percent.toFixed(1)}%`;
  if (a.spread && b.spread && a.spread.low <= b.spread.high && b.spread.low <= a.spread.high)
    return `${size}, within noise`;
  if (a.better === undefined) return size;
  return `${size}, ${rose === (a.better === 'higher') ? 'better' : 'worse'}`;
}

function changesOf(a: Row, b: Row): string[][] {
  return [...new Set([...a.figures.keys(), ...b.figures.keys()])].map((name, index) => {
    const [before, after] = [a, b].map((row) => row.figures.get(name) ?? NOT_MEASURED);
    return [index === 0 ? a.label : '', name, before.text, after.text, describeChange(before, after)];
  });
}

function differences(what: string, factsA: LoadResult['settings'], factsB: LoadResult['settings']): string[] {
  const [a, b] = [factsA, factsB].map((facts) => new Map(Object.entries(facts)));
  const shown = (value: unknown): string => JSON.stringify(value) ?? 'not set';
  return [...new Set([...a.keys(), ...b.keys()])]
    .filter((name) => a.get(name) !== b.get(name))
    .map((name) => `the ${what} differ in ${name}: ${shown(a.get(name))} in A, ${shown(b.get(name))} in B`);
}

/** The systems that a result lacks, and the runs whose figures cannot be trusted. */
function flaws(name: string, result: Result): string[] {
  const disturbed = (label: string, fraction?: number | null): string[] =>
    stolenTimeNotes(fraction).map((note) => `${label} in ${name}: ${note}`);
  if (result.format !== 'mainz-load') return (result.rows ?? []).flatMap((row) => disturbed(row.name, row.stolenShare));
  const wrong = result.runs.filter(({ check }) => check.wrongCounters > 0);
  return [
    ...result.missing.map(({ system, reason }) => `${system} was not measured in ${name}: ${reason}`),
    ...wrong.map((run) => `the counters are wrong in ${name}: ${labelOf(run)}`),
    ...result.runs.flatMap((run) => disturbed(labelOf(run), run.stolenShare)),
  ];
}

export function compareResults(a: Result, b: Result): Comparison {
  // A fraction of the peak comes to another rate each time, so such runs match by their order.
  const sameFractions = a.settings.rates === b.settings.rates && String(a.settings.rates).includes('%');
  const [rowsA, rowsB] = [rowsOf(a, sameFractions), rowsOf(b, sameFractions)];
  const only = (rows: Map<string, Row>, others: Map<string, Row>): string[] =>
    [...rows].filter(([key]) => !others.has(key)).map(([, row]) => row.label);
  return {
    changes: [...rowsA].flatMap(([key, row]) => {
      const match = rowsB.get(key);
      return match === undefined ? [] : changesOf(row, match);
    }),
    onlyA: only(rowsA, rowsB),
    onlyB: only(rowsB, rowsA),
    warnings: [
      ...differences('machines', machineFacts(a.machine), machineFacts(b.machine)),
      ...differences('settings', a.settings, b.settings),
      ...flaws('A', a),
      ...flaws('B', b),
    ],
  };
}
