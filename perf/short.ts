import { formatReport } from '../bench/report.js';
import { readResult } from '../bench/report/input.js';
import { judge, type RowResult } from '../bench/results.js';
import { selectRows } from '../bench/rows.js';

/** Judges the figures by today's targets, not by those in the file. A row that lacks a figure falls short. */
export function short(path: string): { text: string; isShort: boolean } {
  const result = readResult(path);
  const saved = result.format === 'mainz-bench' ? (result.rows ?? []) : [];
  const judged: RowResult[] = [];
  const absent: string[] = [];
  for (const row of selectRows(['all']).filter(({ target }) => target !== undefined)) {
    const found = saved.find(({ name }) => name === row.name);
    if (found === undefined) {
      absent.push(row.name);
      continue;
    }
    const { ours, peer } = found;
    // Some rows compare their runs in pairs.
    if (ours.state === 'measured' && peer.state === 'measured' && ours.samples.length !== peer.samples.length) {
      throw new Error(`${path} is damaged at ${row.name}: the sides have different numbers of runs`);
    }
    judged.push(judge(row, ours, peer));
  }
  if (judged.length === 0) throw new Error(`${path} holds no row that has a target`);
  const failing = judged.filter(({ target }) => target?.met !== true);
  const parts = [`Short of their targets: ${failing.length} of ${judged.length} rows.\n`];
  if (failing.length > 0) parts.push(formatReport(failing));
  if (absent.length > 0) parts.push(`Not in the file: ${absent.join(', ')}.\n`);
  return { text: parts.join('\n'), isShort: failing.length > 0 };
}
