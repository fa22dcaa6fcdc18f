import * as hdr from 'hdr-histogram-js';
import { formatColumns } from '../report.js';
import { formatRate, formatTime, labelOf, notesOn, verdictOn } from '../report/figures.js';
import { thisMachine } from '../results.js';
import type { LoadResult } from './result.js';
import type { Findings } from './runner.js';

const NANOSECONDS_PER_MS = 1e6;

const time = (us: number | null | undefined): string => (typeof us === 'number' ? formatTime(us) : '');

export function loadResult(findings: Findings, settings: LoadResult['settings']): LoadResult {
  const { measured, missing, peerVersions } = findings;
  const runs = measured.map(({ run }) => run);
  const finishedAt = new Date().toISOString();
  return {
    format: 'mainz-load',
    version: 1,
    finishedAt,
    machine: thisMachine(),
    settings,
    runs,
    missing,
    peerVersions,
  };
}

/** The lines for a terminal. */
export function formatFindings({ measured, missing, peerVersions }: Findings): string[] {
  const table = formatColumns([
    ['Run', 'Achieved', 'p50', 'p90', 'p99', 'p99.9', 'p99.99', 'Max', 'Late p99', 'CPU', 'Messages', 'Counters'],
    ...measured.map(({ run }) => [
      labelOf(run),
      formatRate(run.achievedPerSecond),
      ...Object.values(run.latencyUs).map(time),
      time(run.latenessUs?.p99),
      time(run.cpuUsPerOperation),
      run.messagesPerOperation?.toFixed(2) ?? '',
      verdictOn(run),
    ]),
  ]);
  const notes = [
    ...measured.flatMap(({ run }) => notesOn(run)),
    ...missing.map(({ system, reason }) => `${system} is missing: ${reason}`),
    ...peerVersions.map((version) => `Peer: ${version}`),
  ];
  return [...table.trimEnd().split('\n'), ...(notes.length > 0 ? ['', ...notes] : [])];
}

/** An HdrHistogram interval log, with a line for each second and a tag for each run. */
export function intervalLog({ measured }: Findings): string {
  let log = '';
  const writer = new hdr.HistogramLogWriter((line) => {
    log += `${line.trimEnd()}\n`;
  });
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
