import { randomBytes } from 'node:crypto';
import { monotonicMs } from '../../workers/threads/clock.js';
import { cpuTimeUs } from '../cpu-time.js';
import { generatorPool } from '../generator-pool.js';
import { formatRate, labelOf } from '../report/figures.js';
import type { Scope } from '../scope.js';
import type { Progress } from '../settings.js';
import { watchStolenTime } from '../stolen-time.js';
import { Board, newBoard, raise } from './board.js';
import type { Job } from './driver.js';
import type { Outcome } from './generator.js';
import type { Plan } from './loop.js';
import type { LoadRun } from './result.js';
import type { Servers } from './servers.js';
import type { LoadSettings } from './settings.js';

const CLOSING_SILENCE_MS_MAX = 3000;

export interface Measured {
  run: LoadRun;
  /** By the calendar. */
  startedAtMs: number;
  seconds: string[];
}

/** A generator with a new database on one system. */
export class Session {
  readonly #pool = generatorPool(new URL('./generator.js', import.meta.url));
  readonly #board = newBoard();
  readonly #database = `load${randomBytes(4).toString('hex')}`;
  #pids: Servers['pids'] = [];
  #doomed: { node: number; kill(): void } | undefined;

  constructor(
    scope: Scope,
    private readonly system: string,
    private readonly servers: Servers,
    private readonly settings: LoadSettings,
    private readonly progress: Progress,
  ) {
    scope.defer(() => this.#close());
  }

  /** With `failover`, the one run that follows kills the leader. */
  async open(failover: boolean): Promise<void> {
    const { driver, addresses, isNamed, credentials, program, pids } = this.servers;
    if (failover) this.#doomed = await this.servers.leader?.();
    const target = { driver, addresses, isNamed, credentials, program, doomed: this.#doomed?.node };
    const job: Job = { ...this.settings, ...target, database: this.#database };
    this.progress(`${this.system}: creating ${job.keys} records in ${job.database}`);
    this.#pids = [...pids, ...(await this.#ask<number[]>('open', { job, board: this.#board }))];
  }

  /** `number` tells the runs of a system apart, so that none repeats the choices of the one before. */
  async measure(perSecond: number | null, number: number): Promise<Measured> {
    const { durationMs, warmUpMs, seed } = this.settings;
    const head = { system: this.system, offeredPerSecond: perSecond, failover: this.#doomed !== undefined };
    const label = labelOf(head);
    const plan = { perSecond, durationMs, seed: seed + 2 * number };
    if (warmUpMs > 0) await this.#run(`${label}, warm-up`, { ...plan, durationMs: warmUpMs, seed: plan.seed + 1 });

    const kills: number[] = [];
    const before = await this.#effort();
    const readStolenShare = watchStolenTime();
    const timer = setTimeout(() => this.#killDoomed(kills), durationMs / 2);
    await this.#run(label, plan).finally(() => clearTimeout(timer));
    const stolenShare = readStolenShare();
    const after = await this.#effort();
    const { startMs, elapsedMs, seconds, ...outcome } = await this.#ask<Outcome>('outcome', plan);
    if (outcome.operations === 0) throw new Error(`no request succeeded: ${outcome.firstError}`);

    const [cpuUsPerOperation, messagesPerOperation] = after.map((end, index) =>
      end === null || before[index] === null ? null : (end - before[index]) / outcome.operations,
    );
    const run: LoadRun = {
      ...head,
      mode: perSecond === null ? 'closed' : 'open',
      achievedPerSecond: (outcome.operations * 1000) / elapsedMs,
      cpuUsPerOperation,
      messagesPerOperation,
      stolenShare,
      events: kills.map((atMs) => ({ atMs: Math.max(0, Math.round(atMs - startMs)), text: 'the leader is killed' })),
      ...outcome,
    };
    return { run, seconds, startedAtMs: Date.now() - (monotonicMs() - startMs) };
  }

  #killDoomed(kills: number[]): void {
    if (this.#doomed === undefined) return;
    this.#doomed.kill();
    kills.push(monotonicMs());
    raise(this.#board, Board.nodeIsKilled);
  }

  /** CPU time and messages so far. A killed node takes its counts with it. */
  async #effort(): Promise<(number | null)[]> {
    return this.#doomed ? [null, null] : [cpuTimeUs(this.#pids), await this.#ask<number | null>('messages', {})];
  }

  async #run(label: string, plan: Plan & { seed: number }): Promise<void> {
    let seconds = 0;
    let counted = Atomics.load(this.#board, Board.progress);
    const timer = setInterval(() => {
      const count = Atomics.load(this.#board, Board.progress);
      const rate = formatRate((count - counted) >>> 0);
      counted = count;
      this.progress(`${label}: ${++seconds} of ${plan.durationMs / 1000} s, ${rate}`);
    }, 1000);
    await this.#ask('run', plan).finally(() => clearInterval(timer));
  }

  #ask<T>(name: string, task: object): Promise<T> {
    return this.#pool.run(task, { name });
  }

  /** It blocks, so that the records are deleted even while the process exits on a signal. */
  #close(): void {
    const board = this.#board;
    raise(board, Board.mustClose);
    for (let seen; seen !== Atomics.load(board, Board.progress);) {
      seen = Atomics.load(board, Board.progress);
      if (Atomics.wait(board, Board.hasClosed, 0, CLOSING_SILENCE_MS_MAX) !== 'timed-out') break;
    }
    const isLeft = this.servers.isNamed && Atomics.load(board, Board.hasClosed) === 0;
    if (isLeft) this.progress(`${this.system}: could not delete the records in ${this.#database}`);
    void this.#pool.destroy();
  }
}
