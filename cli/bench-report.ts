import { statSync } from 'node:fs';
import { mkdir, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Command } from 'commander';
import { MainzError, messageOf } from '../api/errors.js';
import { complain, formatTable, printable } from './terminal.js';

interface ReportFlags {
  html?: string;
  svg?: string;
}

export function addReportCommands(bench: Command): void {
  bench
    .command('report')
    .description('draw a result of mainz bench load')
    .argument('<result>', 'the file that --json wrote')
    .option('--html <file>', 'write a self-contained page to this file')
    .option('--svg <folder>', 'write each plot to a file in this folder')
    .action(report);
  bench
    .command('compare')
    .description('show what changed between two results of mainz bench, or of mainz bench load')
    .argument('<a>', 'the file to compare with')
    .argument('<b>', 'the file whose change is shown')
    .action(compare);
}

function isSameFile(source: string, target: string): boolean {
  const [a, b] = [statSync(source), statSync(target, { throwIfNoEntry: false })];
  return a.dev === b?.dev && a.ino === b.ino;
}

async function writing(flag: string, write: () => Promise<void>): Promise<void> {
  try {
    await write();
  } catch (cause) {
    throw new MainzError('INVALID', `cannot write to ${flag}: ${messageOf(cause)}`, { cause });
  }
}

async function report(path: string, { html, svg }: ReportFlags): Promise<void> {
  if (html === undefined && svg === undefined)
    throw new MainzError('INVALID', 'give --html FILE, --svg FOLDER or both');
  const { readResult } = await import('../bench/report/input.js');
  const { htmlReport } = await import('../bench/report/html.js');
  const { plotSections } = await import('../bench/report/plots.js');
  const result = readResult(path);
  if (result.format !== 'mainz-load') {
    throw new MainzError('INVALID', `${path} is a result of mainz bench; a report needs one of mainz bench load`);
  }
  const save = async (target: string, content: string): Promise<void> => {
    if (isSameFile(path, target)) throw new Error(`${target} is the result itself`);
    await writeFile(target, content);
  };
  // The folder comes first, so that the page may lie in it.
  if (svg !== undefined) {
    const sections = plotSections(result);
    await writing('--svg', async () => {
      await mkdir(svg, { recursive: true });
      for (const plot of sections.flatMap(({ plots }) => plots)) {
        const target = join(svg, `${plot.name}.svg`);
        await save(target, `${plot.svg}\n`);
        console.log(printable(target));
      }
    });
    for (const { heading, hint, plots } of sections)
      if (plots.length === 0) complain(`${heading} is left out. ${hint}`);
  }
  if (html !== undefined) {
    const page = htmlReport(result);
    await writing('--html', () => save(html, page));
  }
}

async function compare(pathA: string, pathB: string): Promise<void> {
  const { readResult } = await import('../bench/report/input.js');
  const { compareResults } = await import('../bench/report/compare.js');
  const [a, b] = [readResult(pathA), readResult(pathB)];
  if (a.format !== b.format) {
    throw new MainzError('INVALID', `${pathA} is ${a.format} and ${pathB} is ${b.format}; compare two of one format`);
  }
  const { changes, onlyA, onlyB, warnings } = compareResults(a, b);
  const blocks = [
    formatTable([
      ['A', pathA, a.finishedAt],
      ['B', pathB, b.finishedAt],
    ]),
    changes.length === 0 ? 'No row is in both.' : formatTable([['Row', 'Figure', 'A', 'B', 'Change'], ...changes]),
    [...onlyA.map((row) => `Only in A: ${row}`), ...onlyB.map((row) => `Only in B: ${row}`)].map(printable).join('\n'),
  ];
  console.log(blocks.filter((block) => block !== '').join('\n\n'));
  for (const warning of warnings) complain(`warning: ${warning}`);
}
