import { formatFigure, markdownHead, markdownRow } from '../report.js';

export interface Figure {
  name: string;
  value: number;
  unit: 'microseconds' | 'bytes' | 'coreFraction' | 'count';
  /** It is a sum over all the work, and so may grow with it. Any other figure should stay level. */
  isTotal?: boolean;
}

function format({ value, unit }: Figure): string {
  if (unit === 'microseconds') return formatFigure(value, unit);
  if (unit === 'count') return value.toFixed(2);
  if (unit === 'coreFraction') return `${(value * 100).toFixed(1)}% of a core`;
  const scale = value >= 1e9 ? 3 : value >= 1e6 ? 2 : value >= 1e3 ? 1 : 0;
  return `${Number((value / 1000 ** scale).toPrecision(3))} ${['B', 'kB', 'MB', 'GB'][scale]}`;
}

/** A Markdown table of the same figures at two sizes. */
export function formatComparison(noun: string, sizes: readonly number[], [usual, large]: readonly Figure[][]): string {
  const rows = usual.map((figure, i) => [
    figure.name,
    format(figure),
    format(large[i]),
    // Memory that the collector gave back can outweigh a small growth.
    figure.value > 0 ? `${(large[i].value / figure.value).toFixed(2)}×` : '',
    `${figure.isTotal ? sizes[1] / sizes[0] : 1}×`,
  ]);
  const head = ['Figure', ...sizes.map((size) => `${size.toLocaleString('en-US')} ${noun}`), 'Ratio', 'If linear'];
  return markdownHead(head) + rows.map(markdownRow).join('');
}
