import { html, svg } from './dom.js';
import { formatClock, formatCompact, formatCount, formatWait } from './format.js';

const HEIGHT = 170;
const MARGIN = { top: 10, right: 8, bottom: 22, left: 54 };
const SPAN_MS_MIN = 60_000;
/** Samples come once a second. Across a longer pause nothing is known, so no line is drawn. */
const GAP_MS_MAX = 3500;
const TIME_STEPS_MS = [10, 15, 30, 60, 120, 300, 600, 1800, 3600].map((seconds) => seconds * 1000);
const TIME_LABEL_WIDTH = 80;

/** A scale gives its ticks, and `share(value)`: 0 at the foot of the chart and 1 at its top. */
function linearScale(values) {
  const highest = Math.max(4, ...values);
  const magnitude = 10 ** Math.floor(Math.log10(highest / 4));
  const step = magnitude * [1, 2, 5, 10].find((factor) => factor * magnitude * 4 >= highest);
  const steps = Math.ceil(highest / step);
  return { ticks: Array.from({ length: steps + 1 }, (_, i) => i * step), share: (value) => value / (steps * step) };
}

function logarithmicScale(values) {
  const power = (value) => Math.log10(Math.max(value, 1));
  const low = Math.floor(power(Math.min(...values)));
  const decades = Math.max(1, Math.ceil(power(Math.max(...values))) - low);
  return {
    ticks: Array.from({ length: decades + 1 }, (_, i) => 10 ** (low + i)),
    share: (value) => (power(value) - low) / decades,
  };
}

export const RATES = {
  description: 'Operations per second over time',
  series: {
    locksPerSecond: 'locks',
    readsPerSecond: 'reads',
    storesPerSecond: 'stores',
    migrationsPerSecond: 'migrations',
  },
  scale: linearScale,
  formatTick: (rate) => `${formatCompact(rate)}/s`,
  formatValue: (rate) => `${formatCount(rate)}/s`,
};

export const WAITS = {
  description: 'Percentiles of the wait for a lock over time, on a logarithmic scale',
  series: { waitP50Us: 'p50', waitP99Us: 'p99', waitP999Us: 'p99.9' },
  scale: logarithmicScale,
  formatTick: formatWait,
  formatValue: formatWait,
};

/** A chart and its legend. The legend gives the values under the pointer, or else the latest. */
export function chart(kind, samples, { width, pointerX }) {
  const fields = Object.keys(kind.series);
  const values = samples.flatMap((sample) => fields.map((field) => sample[field])).filter((value) => value !== null);
  const scale = kind.scale(values);
  const [left, right, top, foot] = [MARGIN.left, width - MARGIN.right, MARGIN.top, HEIGHT - MARGIN.bottom];
  const times = samples.map(({ atMs }) => atMs);
  const endMs = Math.max(...times);
  const startMs = Math.min(...times, endMs - SPAN_MS_MIN);
  const x = (atMs) => left + ((atMs - startMs) / (endMs - startMs)) * (right - left);
  const y = (value) => foot - scale.share(value) * (foot - top);

  const valueAxis = scale.ticks.flatMap((tick) => [
    svg('path', { class: 'grid', d: `M${left} ${Math.round(y(tick)) + 0.5}H${right}` }),
    svg('text', { class: 'value-tick', x: left - 6, y: y(tick) + 4 }, kind.formatTick(tick)),
  ]);
  const timeAxis = timeTicks(startMs, endMs, right - left)
    .filter((atMs) => x(atMs) + TIME_LABEL_WIDTH / 3 < width)
    .flatMap((atMs) => [
      svg('path', { class: 'grid', d: `M${Math.round(x(atMs)) + 0.5} ${foot}v5` }),
      svg('text', { class: 'time-tick', x: x(atMs), y: HEIGHT - 4 }, formatClock(atMs)),
    ]);
  // The first series is drawn last, so that it lies on top.
  const lines = fields.map((field, i) => svg('path', { class: `line series-${i}`, d: linePath(samples, field, x, y) }));
  const distance = (sample) => Math.abs(x(sample.atMs) - (pointerX ?? right));
  const chosen = samples.reduce((best, sample) => (distance(sample) < distance(best) ? sample : best));
  const cursor = pointerX !== undefined && svg('path', { class: 'cursor', d: `M${x(chosen.atMs)} ${top}V${foot}` });
  const attributes = { class: 'chart', viewBox: `0 0 ${width} ${HEIGHT}`, role: 'img', 'aria-label': kind.description };
  return [svg('svg', attributes, valueAxis, timeAxis, lines.reverse(), cursor), legend(kind, chosen)];
}

function timeTicks(startMs, endMs, width) {
  const stepMsMin = ((endMs - startMs) * TIME_LABEL_WIDTH) / Math.max(width, 1);
  const stepMs = TIME_STEPS_MS.find((step) => step >= stepMsMin) ?? stepMsMin;
  const ticks = [];
  for (let atMs = Math.ceil(startMs / stepMs) * stepMs; atMs <= endMs; atMs += stepMs) ticks.push(atMs);
  return ticks;
}

function linePath(samples, field, x, y) {
  const segments = samples.map((sample, i) => {
    if (sample[field] === null) return '';
    const point = `${x(sample.atMs).toFixed(1)} ${y(sample[field]).toFixed(1)}`;
    const before = samples[i - 1];
    const continues = i > 0 && before[field] !== null && Math.abs(sample.atMs - before.atMs) <= GAP_MS_MAX;
    // A segment of no length shows a lone sample as a dot.
    return continues ? `L${point}` : `M${point}h0`;
  });
  return segments.join('');
}

function legend(kind, sample) {
  const entries = Object.entries(kind.series).map(([field, name], i) => {
    const value = sample[field] === null ? '–' : kind.formatValue(sample[field]);
    return html('li', { class: `series-${i}` }, `${name} `, html('b', {}, value));
  });
  return html('ul', { class: 'legend' }, entries, html('li', { class: 'moment' }, `at ${formatClock(sample.atMs)}`));
}
