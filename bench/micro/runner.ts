import Benchmark from 'benchmark';
import { formatColumns, formatFigure } from '../report.js';
import type { Progress } from '../settings.js';
import { total } from '../statistics.js';
import { checkCount } from '../workloads/workload.js';
import { BATCH, MICRO_CASES } from './cases.js';
import { exchange, PATTERNS } from './exchange.js';
import { TRANSPORTS } from './transports.js';

const SAMPLE_COUNT = 10;
/** Student's t for a 95% interval from that many samples. */
const T_FACTOR = 2.262;

export interface MicroResult {
  name: string;
  nanoseconds: number;
  /** Half the width of the 95% confidence interval. */
  marginPercent: number;
}

export async function runMicro(quick: boolean, progress: Progress): Promise<MicroResult[]> {
  return [...onOneThread(quick, progress), ...(await betweenThreads(quick, progress))];
}

async function betweenThreads(quick: boolean, progress: Progress): Promise<MicroResult[]> {
  const results: MicroResult[] = [];
  for (const [patternName, pattern] of Object.entries(PATTERNS)) {
    for (const transport of Object.keys(TRANSPORTS)) {
      const name = `ring: ${patternName} between threads, ${transport}`;
      progress(name);
      const samples = await exchange({ ...pattern, transport, sampleCount: SAMPLE_COUNT, sampleMs: quick ? 1 : 100 });
      const mean = total(samples) / SAMPLE_COUNT;
      const variance = samples.reduce((sum, sample) => sum + (sample - mean) ** 2, 0) / (SAMPLE_COUNT - 1);
      results.push({
        name,
        nanoseconds: mean,
        marginPercent: (100 * T_FACTOR * Math.sqrt(variance / SAMPLE_COUNT)) / mean,
      });
    }
  }
  return results;
}

function onOneThread(quick: boolean, progress: Progress): MicroResult[] {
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
    ['Operation', 'Time', 'Rate', 'Margin'],
    ...results.map((result) => [
      result.name,
      `${result.nanoseconds.toFixed(1)} ns`,
      formatFigure(1e9 / result.nanoseconds, 'perSecond'),
      `±${result.marginPercent.toFixed(1)}%`,
    ]),
  ]);
}
