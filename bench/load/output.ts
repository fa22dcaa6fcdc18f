import * as hdr from 'hdr-histogram-js';
import { formatColumns, formatFigure } from '../report.js';
import { thisMachine } from '../results.js';
import type { LoadResult } from './result.js';
import type { Findings } from './runner.js';
import { labelOf, type Measured } from './session.js';

const NANOSECONDS_PER_MS = 1e6;

const time = (us: number | null | undefined): string =>
  typeof us === 'number' ? formatFigure(us, 'microseconds') : '';

export function loadResult({ measured, missing }: Findings, settings: LoadResult['settings']): LoadResult {
  const runs = measured.map(({ run }) => run);
  const finishedAt = new Date().toISOString();
  return { format: 'mainz-load', version: 1, finishedAt, machine: thisMachine(), settings, runs, missing };
}

function notesOn({ run }: Measured): string[] {
  const { wrongCounters, firstWrong, undoneUpdates, fallenRecords } = run.check;
  const notes = [
    run.errors > 0 && `${run.errors} requests failed, the first with: ${run.firstError}`,
    wrongCounters > 0 && `THE CHECK FAILED for ${wrongCounters} counters: ${firstWrong}`,
    run.failover &&
      `${fallenRecords} records fell back, which undid ${undoneUpdates} updates that the killed node had acknowledged`,
  ];
  return notes.filter(Boolean).map((note) => `${labelOf(run)}: ${note}`);
}

/** The lines for a terminal. */
export function formatFindings({ measured, missing }: Findings): string[] {
  const table = formatColumns([
    ['Run', 'Achieved', 'p50', 'p90', 'p99', 'p99.9', 'p99.99', 'Max', 'Late p99', 'CPU', 'Messages', 'Counters'],
    ...measured.map(({ run }) => [
      labelOf(run),
      formatFigure(run.achievedPerSecond, 'perSecond'),
      ...Object.values(run.latencyUs).map(time),
      time(run.latenessUs?.p99),
      time(run.cpuUsPerOperation),
      run.messagesPerOperation?.toFixed(2) ?? '',
      run.check.wrongCounters > 0 ? 'WRONG' : run.check.fallenRecords > 0 ? 'fell back' : 'right',
    ]),
  ]);
  const notes = [
    ...measured.flatMap(notesOn),
    ...missing.map(({ system, reason }) => `${system} is missing: ${reason}`),
  ];
  return [...table.trimEnd().split('\n'), ...(notes.length > 0 ? ['', ...notes] : [])];
}

/** An HdrHistogram interval log, with a line for each second and a tag for each run. */
export function intervalLog({ measured }: Findings): string {
  let log = '';
  const writer = new hdr.HistogramLogWriter((line) => (log += `${line.trimEnd()}\n`));
  const baseMs = measured[0].startedAtMs;
  writer.outputLogFormatVersion();
  writer.outputStartTime(baseMs);
  writer.outputLegend();
  for (const { run, seconds, startedAtMs } of measured) {
    for (const [index, encoded] of seconds.entries()) {
      const histogram = hdr.decodeFromCompressedBase64(encoded);
      histogram.tag = `${run.system}-${run.offeredPerSecond ?? 'closed'}${run.failover ? '-failover' : ''}`;
      const startSeconds = (startedAtMs - baseMs) / 1000 + index;
      const lengthSeconds = Math.min(1, run.timeline.length / 10 - index);
      writer.outputIntervalHistogram(histogram, startSeconds, startSeconds + lengthSeconds, NANOSECONDS_PER_MS);
    }
  }
  return log;
}
