export interface Axis {
  title: string;
  ticks: { value: number; label: string }[];
  /** From 0 at the start of the axis to 1 at its end. */
  position(value: number): number;
}

type Format = (value: number) => string;

const ROUND_MULTIPLES = [1, 2, 5];
const STEPS_MAX = 7;
/** A logarithm has no place for zero, so less than this is drawn as this. */
const LOG_FLOOR = 0.001;

/** 1, 2, 5, 10, 20 and so on, from the decade of `least` to past `most`. */
function roundNumbers(least: number, most: number): number[] {
  const numbers: number[] = [];
  for (let power = Math.floor(Math.log10(least)); power <= Math.log10(most) + 1; power++) {
    numbers.push(...ROUND_MULTIPLES.map((multiple) => Number(`${multiple}e${power}`)));
  }
  return numbers;
}

function highest(values: readonly number[], floor: number): number {
  return values.reduce((most, value) => Math.max(most, value), floor);
}

export function linearAxis(title: string, values: readonly number[], format: Format): Axis {
  const most = highest(values, 1);
  const leastStep = most / STEPS_MAX;
  const [step] = roundNumbers(leastStep, leastStep).filter((number) => number >= leastStep);
  const steps = Math.ceil(most / step);
  const ticks = Array.from({ length: steps + 1 }, (_, index) => ({
    value: index * step,
    label: index === 0 ? '0' : format(index * step),
  }));
  return { title, ticks, position: (value) => value / (steps * step) };
}

export function logAxis(title: string, values: readonly number[], format: Format): Axis {
  const most = highest(values, LOG_FLOOR);
  const least = values.reduce((low, value) => (value >= LOG_FLOOR ? Math.min(low, value) : low), most);
  const numbers = roundNumbers(least, most);
  const first = Math.max(
    numbers.findLastIndex((number) => number <= least),
    0,
  );
  const last = Math.max(
    numbers.findIndex((number) => number >= most),
    first + 1,
  );
  const [start, end] = [numbers[first], numbers[last]];
  const stride = last - first > STEPS_MAX ? ROUND_MULTIPLES.length : 1;
  const ticks = numbers.filter((_, index) => index >= first && index <= last && index % stride === 0);
  return {
    title,
    ticks: ticks.map((value) => ({ value, label: format(value) })),
    position: (value) => Math.log(Math.max(value, start) / start) / Math.log(end / start),
  };
}

/** Each further nine takes the same room. */
export const PERCENTILE_AXIS: Axis = {
  title: 'Percentile',
  ticks: [0, 50, 90, 99, 99.9, 99.99].map((value) => ({ value, label: `p${value}` })),
  position: (percent) => Math.log10(100 / (100 - percent)) / 4,
};
