import type { LoadResult, LoadRun } from '../load/result.js';
import { formatFigure } from '../report.js';
import { stolenTimeNotes } from '../stolen-time.js';

export const formatRate = (perSecond: number): string => formatFigure(perSecond, 'perSecond');
export const formatTime = (microseconds: number): string => formatFigure(microseconds, 'microseconds');
export const formatCount = (count: number): string => count.toLocaleString('en-US', { maximumFractionDigits: 2 });

type Load = Pick<LoadRun, 'offeredPerSecond' | 'failover'>;

/** What a run was asked to do. */
export function describeLoad({ offeredPerSecond, failover }: Load): string {
  const load = offeredPerSecond === null ? 'closed loop' : `${formatRate(offeredPerSecond)} offered`;
  return failover ? `${load}, failover` : load;
}

export const labelOf = (run: Load & Pick<LoadRun, 'system'>): string => `${run.system}, ${describeLoad(run)}`;

export function verdictOn({ check }: LoadRun): string {
  return check.wrongCounters > 0 ? 'WRONG' : check.fallenRecords > 0 ? 'fell back' : 'right';
}

/** What failed, was lost or disturbed a run. */
export function notesOn(run: LoadRun): string[] {
  const { wrongCounters, firstWrong, undoneUpdates, fallenRecords } = run.check;
  const notes = [
    run.errors > 0 && `${run.errors} requests failed, the first with: ${run.firstError}`,
    wrongCounters > 0 && `THE CHECK FAILED for ${wrongCounters} counters: ${firstWrong}`,
    run.failover &&
      `${fallenRecords} records fell back, which undid ${undoneUpdates} updates that the killed node had acknowledged`,
    ...stolenTimeNotes(run.stolenShare),
  ];
  return notes.filter(Boolean).map((note) => `${labelOf(run)}: ${note}`);
}

export function machineFacts(machine: LoadResult['machine']): Record<string, string | number> {
  return { CPU: machine.cpu, cores: machine.cores, system: machine.system, 'Node.js': machine.node };
}

export interface RunFigure {
  name: string;
  /** Null where it was not measured. */
  of(run: LoadRun): number | null;
  format(value: number): string;
  better?: 'higher' | 'lower';
}

function latency(name: string, field: keyof LoadRun['latencyUs']): RunFigure {
  return { name, of: (run) => (run.operations > 0 ? run.latencyUs[field] : null), format: formatTime, better: 'lower' };
}

export const RUN_FIGURES: readonly RunFigure[] = [
  { name: 'achieved', of: (run) => run.achievedPerSecond, format: formatRate, better: 'higher' },
  latency('p50', 'p50'),
  latency('p90', 'p90'),
  latency('p99', 'p99'),
  latency('p99.9', 'p999'),
  latency('p99.99', 'p9999'),
  latency('max', 'max'),
  { name: 'late p99', of: (run) => run.latenessUs?.p99 ?? null, format: formatTime },
  { name: 'operations', of: (run) => run.operations, format: formatCount },
  { name: 'errors', of: (run) => run.errors, format: formatCount, better: 'lower' },
  { name: 'CPU/op', of: (run) => run.cpuUsPerOperation, format: formatTime, better: 'lower' },
  { name: 'messages/op', of: (run) => run.messagesPerOperation, format: formatCount, better: 'lower' },
];

/** Gives a name that has been given before a number, so that each is given once. */
export function uniqueNames(numbered: (name: string, count: number) => string): (name: string) => string {
  const given = new Set<string>();
  return (name) => {
    let unique = name;
    for (let count = 2; given.has(unique); count++) unique = numbered(name, count);
    given.add(unique);
    return unique;
  };
}
