import { Latencies } from '../latency.js';
import type { LoadResult, LoadRun } from '../load/result.js';
import { linearAxis, logAxis, PERCENTILE_AXIS } from './axis.js';
import { type Chart, COLOURS, drawChart, type Panel, type Series } from './chart.js';
import { describeLoad, formatRate, formatTime, uniqueNames } from './figures.js';

export interface Plot {
  /** Fit for a file's name, and unique in its report. */
  name: string;
  svg: string;
}

export interface PlotSection {
  heading: string;
  /** How to read the plots. */
  guide: string;
  /** How to get them, if there are none. */
  hint: string;
  plots: Plot[];
}

type NamedChart = Chart & { name: string };

const POINTS_PER_NINE = 16;
const TIMELINE_POINTS_MAX = 600;
const EVENTS_MAX = 20;

/** A system has the same colour in every plot and report. */
const USUAL_SYSTEMS = ['mainz', 'Redis', 'etcd', 'ctdbd'];

function systemsOf(runs: readonly LoadRun[]): string[] {
  return [...new Set(runs.map((run) => run.system))];
}

function byOfferedRate(runs: readonly LoadRun[], system: string): LoadRun[] {
  return runs
    .filter((run) => run.system === system)
    .sort((a, b) => (a.offeredPerSecond ?? 0) - (b.offeredPerSecond ?? 0));
}

function colourOf(system: string, runs: readonly LoadRun[]): number {
  return [...new Set([...USUAL_SYSTEMS, ...systemsOf(runs)])].indexOf(system === 'Valkey' ? 'Redis' : system);
}

function valuesOf(series: readonly Series[], coordinate: 'x' | 'y'): number[] {
  return series.flatMap(({ points }) => points.flatMap((point) => point[coordinate] ?? []));
}

function latencyPanel(series: Series[], height: number): Panel {
  return { y: logAxis('Latency', valuesOf(series, 'y'), formatTime), height, series };
}

/** Ends where the run has too few operations to tell one percentile from the next. */
function percentileCurve(run: LoadRun): Series['points'] {
  const latencies = new Latencies(run.histogram);
  const oneIn = Array.from({ length: 4 * POINTS_PER_NINE + 1 }, (_, step) => 10 ** (step / POINTS_PER_NINE));
  return oneIn
    .filter((count) => count <= latencies.count)
    .map((count) => 100 - 100 / count)
    .map((percent) => ({ x: percent, y: latencies.percentileUs(percent) }));
}

function percentileChart(name: string, subject: string, runs: readonly LoadRun[]): NamedChart {
  const onePerSystem = systemsOf(runs).length === runs.length;
  const series = runs.map((run, index) => ({
    label: `${run.system}, ${formatRate(run.offeredPerSecond ?? run.achievedPerSecond)}`,
    colour: onePerSystem ? colourOf(run.system, runs) : USUAL_SYSTEMS.length + index,
    dashed: index >= COLOURS,
    points: percentileCurve(run),
  }));
  const title = `Latency by percentile: ${subject}`;
  return { name: `percentiles-${name}`, title, x: PERCENTILE_AXIS, panels: [latencyPanel(series, 240)] };
}

/** Systems share a plot where each has one run of a kind, or all ran at the same rates. Otherwise each has its own. */
function percentileCharts(runs: readonly LoadRun[]): NamedChart[] {
  const kinds = [
    ['closed', 'closed loop', runs.filter((run) => !run.failover && run.mode === 'closed')],
    ['open', 'open loop', runs.filter((run) => !run.failover && run.mode === 'open')],
    ['failover', 'through a failover', runs.filter((run) => run.failover)],
  ] as const;
  return kinds.flatMap(([name, subject, ofKind]) => {
    const systems = systemsOf(ofKind);
    if (ofKind.length === 0) return [];
    if (ofKind.length === systems.length) return [percentileChart(name, subject, ofKind)];
    const rates = [...new Set(ofKind.flatMap((run) => run.offeredPerSecond ?? []))];
    if (systems.length > 1 && ofKind.length === rates.length * systems.length) {
      const atRate = (rate: number): LoadRun[] => ofKind.filter((run) => run.offeredPerSecond === rate);
      return rates.map((rate) => percentileChart(`${name}-${rate}`, `${subject}, ${formatRate(rate)}`, atRate(rate)));
    }
    return systems.map((system) =>
      percentileChart(`${name}-${system}`, `${system}, ${subject}`, byOfferedRate(ofKind, system)),
    );
  });
}

function throughputCharts(runs: readonly LoadRun[]): NamedChart[] {
  const open = runs.filter((run) => run.mode === 'open' && !run.failover);
  const systems = systemsOf(open);
  if (open.length === systems.length) return [];
  const series = systems.flatMap((system): Series[] => {
    const points = (field: 'p50' | 'p999'): Series['points'] =>
      byOfferedRate(open, system).map((run) => ({ x: run.achievedPerSecond, y: run.latencyUs[field] }));
    const colour = colourOf(system, open);
    return [
      { label: `${system} p99.9`, colour, dots: true, points: points('p999') },
      { label: `${system} p50`, colour, dots: true, dashed: true, points: points('p50') },
    ];
  });
  const rates = valuesOf(series, 'x');
  // On a linear axis a slow system would shrink to a dot beside a fast one.
  const axis = Math.max(...rates) > 20 * Math.min(...rates) ? logAxis : linearAxis;
  const x = axis('Achieved throughput', rates, formatRate);
  return [{ name: 'throughput', title: 'Latency against throughput', x, panels: [latencyPanel(series, 260)] }];
}

type Moment = LoadRun['timeline'][number];

/** A long run has more moments than the plot has pixels. Of those that share a point the worst shows, so no stall is lost. */
function timelinePoints(timeline: readonly Moment[], field: Exclude<keyof Moment, 'atMs'>): Series['points'] {
  const worst = field === 'perSecond' ? Math.min : Math.max;
  const perPoint = Math.ceil(timeline.length / TIMELINE_POINTS_MAX);
  return Array.from({ length: Math.ceil(timeline.length / perPoint) }, (_, index) => {
    const moments = timeline.slice(index * perPoint, (index + 1) * perPoint);
    const values = moments.flatMap((moment) => moment[field] ?? []);
    return { x: moments[0].atMs, y: values.length === 0 ? null : values.reduce((a, b) => worst(a, b)) };
  });
}

function timelineChart(run: LoadRun): NamedChart {
  const { timeline, system } = run;
  const seconds = (ms: number): string => `${Number((ms / 1000).toFixed(3))} s`;
  const events = run.events.toSorted((a, b) => a.atMs - b.atMs);
  const marks = events.slice(0, EVENTS_MAX).map(({ atMs, text }) => ({ x: atMs, text: `${seconds(atMs)}: ${text}` }));
  if (events.length > EVENTS_MAX) marks[EVENTS_MAX - 1].text += ` (and ${events.length - EVENTS_MAX} later events)`;
  const rate = [
    { label: 'throughput', colour: colourOf(system, [run]), points: timelinePoints(timeline, 'perSecond') },
  ];
  const latencies = [
    { label: 'max', colour: 5, points: timelinePoints(timeline, 'maxUs') },
    { label: 'p99', colour: 4, points: timelinePoints(timeline, 'p99Us') },
    { label: 'p50', colour: 6, points: timelinePoints(timeline, 'p50Us') },
  ];
  return {
    name: `failover-${system}`,
    title: `Through a failover: ${system}, ${describeLoad({ ...run, failover: false })}`,
    x: linearAxis('Time since the start of the run', [...valuesOf(rate, 'x'), ...marks.map(({ x }) => x)], seconds),
    panels: [
      { y: linearAxis('Throughput', valuesOf(rate, 'y'), formatRate), height: 130, series: rate },
      latencyPanel(latencies, 150),
    ],
    marks,
  };
}

export function plotSections(result: LoadResult): PlotSection[] {
  const unique = uniqueNames((name, count) => `${name}-${count}`);
  const plot = (chart: NamedChart): Plot => ({
    name: unique(
      chart.name
        .toLowerCase()
        .replace(/[^a-z0-9]+/g, '-')
        .slice(0, 60),
    ),
    svg: drawChart(chart),
  });
  const timed = result.runs.filter((run) => run.operations > 0);
  return [
    {
      heading: 'Latency by percentile',
      guide:
        'Lower is better, and both axes are logarithmic. A line ends early if its run had too few operations. ' +
        'An open loop times each request from when it was due; a closed loop sends nothing during a stall, which hides it.',
      hint: 'No run finished an operation. A longer --duration may give this plot.',
      plots: percentileCharts(timed).map(plot),
    },
    {
      heading: 'Latency against throughput',
      guide: 'Each dot is an open-loop run. A line turns upwards where its system no longer keeps up.',
      hint: 'This plot needs open-loop runs at two or more rates. Ask for them with, say, --rate 25%,50%,75%.',
      plots: throughputCharts(timed).map(plot),
    },
    {
      heading: 'Timeline through a failover',
      guide:
        'A request counts when it ends, and in the throughput only if it succeeded. ' +
        'The latency lines have a gap where none ended.',
      hint: 'This plot needs a run in which a node is killed. Ask for one with --failover.',
      plots: result.runs
        .filter((run) => run.failover && run.timeline.length > 0)
        .map(timelineChart)
        .map(plot),
    },
  ];
}
