import type { LoadResult } from '../load/result.js';
import { describeLoad, machineFacts, notesOn, RUN_FIGURES, verdictOn } from './figures.js';
import { element, escaped, textElement } from './markup.js';
import { type PlotSection, plotSections } from './plots.js';

const STYLE = `
:root { color-scheme: light dark; --page: #fff; --text: #1b2028; --muted: #5a6472; --rule: #e0e3e8; --bad: #b3211b }
@media (prefers-color-scheme: dark) {
  :root { --page: #101318; --text: #dfe4ea; --muted: #98a3b1; --rule: #2d3540; --bad: #ff948c }
}
body { max-width: 1120px; margin: 0 auto; padding: 24px 16px 48px; background: var(--page); color: var(--text);
  font: 15px/1.5 system-ui, sans-serif; overflow-wrap: anywhere }
h1 { margin: 0; font-size: 26px }
h2 { margin: 36px 0 8px; font-size: 18px }
p { max-width: 52em; margin: 8px 0; color: var(--muted) }
.wide { overflow-x: auto }
table { width: 100%; border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 5px 7px; border-bottom: 1px solid var(--rule); text-align: right; white-space: nowrap }
thead th { color: var(--muted) }
tr > :nth-child(-n + 2) { text-align: left }
.bad { color: var(--bad); font-weight: 600 }
figure { margin: 20px 0; break-inside: avoid }
svg { display: block; width: 100%; min-width: 520px; max-width: 860px; height: auto; color: var(--muted) }
dl { display: grid; grid-template-columns: repeat(auto-fill, minmax(170px, 1fr)); gap: 8px 24px; margin: 0 }
dt { color: var(--muted); font-size: 13px }
dd { margin: 0 }
`;

function section(heading: string, ...content: (string | string[])[]): string {
  return element('section', {}, textElement('h2', heading), ...content);
}

function runsTable({ runs }: LoadResult): string {
  if (runs.length === 0) return textElement('p', 'This result has no runs.');
  const figures = RUN_FIGURES.filter((figure) => runs.some((run) => figure.of(run) !== null));
  const head = ['system', 'load', ...figures.map(({ name }) => name), 'counters'].map((name) =>
    textElement('th', name),
  );
  const rows = runs.map((run) => {
    const cells = figures.map(({ name, of, format }) => {
      const value = of(run);
      return textElement(
        'td',
        value === null ? '–' : format(value),
        name === 'errors' && value ? { class: 'bad' } : {},
      );
    });
    return element(
      'tr',
      {},
      textElement('th', run.system, { scope: 'row' }),
      textElement('td', describeLoad(run)),
      cells,
      textElement('td', verdictOn(run), run.check.wrongCounters > 0 ? { class: 'bad' } : {}),
    );
  });
  const table = element('table', {}, element('thead', {}, element('tr', {}, head)), element('tbody', {}, rows));
  return element('div', { class: 'wide' }, table);
}

function runsSection(result: LoadResult): string {
  const { runs, missing } = result;
  const notes = [
    ...runs.flatMap(notesOn),
    ...missing.map(({ system, reason }) => `${system} was not measured: ${reason}`),
  ];
  if (runs.length > 0) notes.push('Counters are right if each holds the updates that were acknowledged for its key.');
  if (runs.some((run) => run.latenessUs !== null)) {
    notes.push('Late p99 is how late the generator itself sent requests. That time is part of the latencies.');
  }
  if (runs.some((run) => run.cpuUsPerOperation !== null || run.messagesPerOperation !== null)) {
    notes.push('CPU time is that of the servers, and messages are those between nodes, for each operation.');
  }
  return section(
    'Runs',
    runsTable(result),
    notes.map((note) => textElement('p', note)),
  );
}

function plotSection({ heading, guide, hint, plots }: PlotSection): string {
  if (plots.length === 0) return section(heading, textElement('p', hint));
  const figures = plots.map(({ name, svg }) => element('figure', { id: name, class: 'wide' }, svg));
  return section(heading, textElement('p', guide), figures);
}

function factsSection(heading: string, facts: LoadResult['settings']): string {
  const items = Object.entries(facts).map(([name, value]) =>
    element('div', {}, textElement('dt', name), textElement('dd', String(value))),
  );
  return section(heading, element('dl', {}, items));
}

/** One page that has no script and asks for nothing. */
export function htmlReport(result: LoadResult): string {
  const { machine, finishedAt } = result;
  const finished = finishedAt.replace(/T(\d\d:\d\d)[\d:.]*Z$/, ' at $1 UTC');
  return `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'; img-src data:">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>mainz load report, ${escaped(finished)}</title>
<style>${STYLE}</style>
</head>
<body>
<h1>mainz load report</h1>
${textElement('p', `Finished ${finished}, on ${machine.cpu} with ${machine.cores} ${machine.cores === 1 ? 'core' : 'cores'}`)}
${runsSection(result)}
${plotSections(result).map(plotSection).join('\n')}
${factsSection('Settings', result.settings)}
${factsSection('Machine', machineFacts(machine))}
</body>
</html>
`;
}
