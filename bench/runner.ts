import { messageOf } from '../api/errors.js';
import { MissingPeer } from './peers/programs.js';
import { formatFigure } from './report.js';
import { judge, measured, type Outcome, type RowResult } from './results.js';
import type { Row, SetUp } from './rows.js';
import type { Progress, Settings } from './settings.js';
import { Stage } from './stage.js';
import { watchStolenTime } from './stolen-time.js';
import { within } from './time.js';
import type { Run, Sample } from './workloads/workload.js';

const STEP_TIMEOUT_MS = 600_000;

/** mainz or the peer, in one row. After its first failure it sits the row out. */
class Side {
  readonly #samples: Sample[] = [];
  #run: Run | undefined;
  #ended: Outcome | undefined;

  constructor(
    private readonly row: Row,
    private readonly progress: Progress,
  ) {}

  get outcome(): Outcome {
    return this.#ended ?? measured(this.#samples);
  }

  skip(reason: string): void {
    this.#ended = { state: 'skipped', reason };
  }

  async setUp(setUp: SetUp, stage: Stage, settings: Settings): Promise<void> {
    this.#run = await this.#attempt(() => setUp(stage, this.row.name, settings));
  }

  async run(label: string, counts: boolean): Promise<void> {
    const sample = this.#run && (await this.#attempt(this.#run));
    if (sample === undefined) return;
    if (counts) this.#samples.push(sample);
    this.progress(`${label}: ${formatFigure(sample.value, this.row.unit)}`);
  }

  async #attempt<T>(step: () => Promise<T>): Promise<T | undefined> {
    if (this.#ended !== undefined) return undefined;
    try {
      const result = await within(STEP_TIMEOUT_MS, step());
      if (result === undefined) throw new Error(`no result within ${STEP_TIMEOUT_MS / 1000} s`);
      return result;
    } catch (error) {
      const state = error instanceof MissingPeer ? 'missing' : 'failed';
      this.#ended = { state, reason: messageOf(error) };
      this.progress(`${state}: ${messageOf(error)}`);
      return undefined;
    }
  }
}

async function runRow(row: Row, stage: Stage, settings: Settings, progress: Progress): Promise<RowResult> {
  const ours = new Side(row, (line) => progress(`${row.name}: mainz ${line}`));
  const peer = new Side(row, (line) => progress(`${row.name}: ${row.peerName} ${line}`));
  const isFailover = row.group === 'failover';
  if (isFailover && !settings.peerFailover) peer.skip('it takes minutes; ask for it with --peer-failover');
  const starts = settings.warmUp ? (row.starts ?? 1) : 1;
  let readStolenShare: ReturnType<typeof watchStolenTime> | undefined;
  for (let start = 1; start <= starts; start++) {
    if (row.starts !== undefined) stage.clear();
    progress(`${row.name}: setting up${starts > 1 ? `, ${start} of ${starts}` : ''}`);
    await Promise.all([ours.setUp(row.ours, stage, settings), peer.setUp(row.peer, stage, settings)]);
    readStolenShare ??= watchStolenTime();
    for (let run = settings.warmUp ? 1 - row.warmUps : 1; run <= settings.runs; run++) {
      const label = run <= 0 ? 'warm-up' : `run ${run} of ${settings.runs}`;
      for (const side of start % 2 === 1 ? [ours, peer] : [peer, ours]) await side.run(label, run > 0);
    }
  }
  const stolenShare = readStolenShare?.();
  const peerVersion = peer.outcome.state === 'measured' ? await row.describePeer?.() : undefined;
  return { ...judge(row, ours.outcome, peer.outcome), stolenShare, peerVersion };
}

export function hasFailed(row: RowResult): boolean {
  return row.ours.state === 'failed' || row.peer.state === 'failed';
}

export async function runRows(rows: readonly Row[], settings: Settings, progress: Progress): Promise<RowResult[]> {
  const results: RowResult[] = [];
  const stage = new Stage();
  try {
    for (const [index, row] of rows.entries()) {
      const result = await runRow(row, stage, settings, progress);
      results.push(result);
      // A system that has failed may still be busy, and would spoil the next row.
      if (rows[index + 1]?.group !== row.group || hasFailed(result)) stage.clear();
    }
  } finally {
    stage.clear();
  }
  return results;
}
