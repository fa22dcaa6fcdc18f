import Benchmark from 'benchmark';
import { formatColumns } from '../report.js';
import { checkCount } from '../workloads/workload.js';
import { BATCH, MICRO_CASES } from './cases.js';

export interface MicroResult {
  name: string;
  nanoseconds: number;
  /** Half the width of the 95% confidence interval. */
  marginPercent: number;
}

export function runMicro(quick: boolean, progress: (line: string) => void): MicroResult[] {
  const seconds = quick ? { minTime: 0.002, maxTime: 0.01 } : { minTime: 0.05, maxTime: 1 };
  return Object.entries(MICRO_CASES).map(([name, setUp]) => {
    progress(name);
    const batch = setUp();
    const benchmark = new Benchmark(() => checkCount(name, batch(), BATCH), seconds).run();
    if (benchmark.error) throw benchmark.error;
    return { name, nanoseconds: (benchmark.stats.mean * 1e9) / BATCH, marginPercent: benchmark.stats.rme };
  });
}

export function formatMicro(results: readonly MicroResult[]): string {
  return formatColumns([
    ['Operation', 'Time', 'Margin'],
    ...results.map((result) => [
      result.name,
      `${result.nanoseconds.toFixed(1)} ns`,
      `±${result.marginPercent.toFixed(1)}%`,
    ]),
  ]);
}
