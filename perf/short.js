import { readFileSync } from 'node:fs';
import { z } from 'zod';
import { formatReport } from '../dist/bench/report.js';
import { judge } from '../dist/bench/results.js';
import { selectRows } from '../dist/bench/rows.js';
import { decodeText } from '../dist/net/user-files/text-file.js';

const outcome = z.union([
  z.looseObject({
    state: z.literal('measured'),
    value: z.number(),
    details: z.record(z.string(), z.any()),
    samples: z.array(z.object({ value: z.number() })),
  }),
  z.object({ state: z.enum(['missing', 'skipped', 'failed']), reason: z.string() }),
]);
const savedRow = z
  .object({ name: z.string(), ours: outcome, peer: outcome })
  .refine(
    ({ ours, peer }) => !ours.samples || !peer.samples || ours.samples.length === peer.samples.length,
    'the sides have different numbers of runs',
  );
const resultFile = z.object({
  format: z.literal('mainz-bench'),
  version: z.literal(1),
  rows: z.array(savedRow),
});

function readRows(path) {
  const bytes = readFileSync(path);
  try {
    return resultFile.parse(JSON.parse(decodeText(bytes))).rows;
  } catch (cause) {
    const issue = cause.issues?.[0];
    const why = issue === undefined ? cause.message : `${issue.path.join('.')}: ${issue.message}`;
    throw new Error(`${path} is not a result of mainz bench --json: ${why}`, { cause });
  }
}

/** Judges the figures by today's targets, not by those in the file. A row that lacks a figure falls short. */
export function short(path) {
  const saved = readRows(path);
  const judged = [];
  const absent = [];
  for (const row of selectRows(['all']).filter(({ target }) => target !== undefined)) {
    const found = saved.find(({ name }) => name === row.name);
    if (found === undefined) absent.push(row.name);
    else judged.push(judge(row, found.ours, found.peer));
  }
  if (judged.length === 0) throw new Error(`${path} holds no row that has a target`);
  const failing = judged.filter(({ target }) => target.met !== true);
  const parts = [`Short of their targets: ${failing.length} of ${judged.length} rows.\n`];
  if (failing.length > 0) parts.push(formatReport(failing));
  if (absent.length > 0) parts.push(`Not in the file: ${absent.join(', ')}.\n`);
  return { text: parts.join('\n'), isShort: failing.length > 0 };
}
