import type { Outcome, RowResult, Verdict } from './results.js';
import type { Row } from './rows.js';
import { stolenTimeNotes } from './stolen-time.js';

const SCALES = {
  perSecond: ['/s', 'k/s', 'M/s'],
  microseconds: ['µs', 'ms', 's'],
} as const;

function rounded(value: number): number {
  return Number(value.toPrecision(3));
}

export function formatFigure(value: number, unit: Row['unit']): string {
  const figure = rounded(value);
  const scale = figure >= 1e6 ? 2 : figure >= 1e3 ? 1 : 0;
  return `${rounded(figure / 1000 ** scale)} ${SCALES[unit][scale]}`;
}

export function formatColumns(lines: readonly (readonly string[])[]): string {
  const widths = lines[0].map((_, column) => Math.max(...lines.map((line) => line[column].length)));
  const padded = lines.map((line) => line.map((cell, column) => cell.padEnd(widths[column])).join('   '));
  return padded.map((line) => `${line.trimEnd()}\n`).join('');
}

export function markdownRow(cells: readonly (string | number)[]): string {
  return `| ${cells.join(' | ')} |\n`;
}

export function markdownHead(titles: readonly string[]): string {
  return markdownRow(titles) + markdownRow(titles.map(() => '---'));
}

function formatOutcome(outcome: Outcome, unit: Row['unit']): string {
  if (outcome.state !== 'measured') return outcome.state;
  return (outcome.atLeast ? 'over ' : '') + formatFigure(outcome.value, unit);
}

function formatVerdict(verdict: Verdict | null, unit: Row['unit']): string {
  if (verdict === null) return '';
  const bound = 'ratio' in verdict ? `${verdict.ratio}×` : formatFigure(verdict.value, unit);
  const met = verdict.met === null ? '' : verdict.met ? ' met' : ' not met';
  return `${unit === 'perSecond' ? '≥' : '≤'} ${bound}${met}`;
}

function describeCycle({ serverCpuUs, clientCpuUs, p50Us, p99Us, offeredPerSecond }: Record<string, number>): string {
  const [servers, clients, p50, p99] = [serverCpuUs, clientCpuUs, p50Us, p99Us].map((us) =>
    formatFigure(us, 'microseconds'),
  );
  const offered = offeredPerSecond === undefined ? '' : ` at ${formatFigure(offeredPerSecond, 'perSecond')}`;
  return `p50 ${p50}, p99 ${p99}${offered}; CPU for a cycle: servers ${servers}, clients ${clients}`;
}

function notesOn(row: RowResult): string[] {
  const sides = [['mainz', row.ours] as const, [row.peerName, row.peer] as const];
  return sides.flatMap(([side, outcome]) => {
    if (outcome.state !== 'measured') return [`${row.name}: ${side} ${outcome.state}: ${outcome.reason}`];
    if ('serverCpuUs' in outcome.details) return [`${row.name}: ${side} ${describeCycle(outcome.details)}`];
    if (!('leastShare' in outcome.details)) return [];
    const { perSecond, waits, maxUs } = outcome.details;
    const longest = formatFigure(maxUs, 'microseconds');
    return [
      `${row.name}: ${side} ran at ${formatFigure(perSecond, 'perSecond')}, with ${waits} waits of up to ${longest}`,
    ];
  });
}

export function formatReport(rows: readonly RowResult[]): string {
  const table = formatColumns([
    ['Row', 'mainz', 'Peer', '', 'Ratio', 'First', 'Target'],
    ...rows.map((row) => [
      row.name,
      formatOutcome(row.ours, row.unit),
      row.peerName,
      formatOutcome(row.peer, row.unit),
      row.ratio === null ? '' : `${rounded(row.ratio)}×`,
      formatVerdict(row.first, row.unit),
      formatVerdict(row.target, row.unit),
    ]),
  ]);
  const notes = rows.flatMap((row) => [
    ...notesOn(row),
    ...stolenTimeNotes(row.stolenShare).map((note) => `${row.name}: ${note}`),
  ]);
  if (rows.some(({ name }) => name.startsWith('floor-'))) {
    notes.push('In a floor row, the figure under "mainz" is that of a bare program with the same system calls.');
  }
  for (const version of new Set(rows.flatMap((row) => row.peerVersion ?? []))) notes.push(`Peer: ${version}`);
  return notes.length === 0 ? table : `${table}\n${notes.join('\n')}\n`;
}
