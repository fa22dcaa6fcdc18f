// Runs on piscina, in a thread that serves one system. `open` comes first, and then one task at a time.
import { visitEach } from '../lanes.js';
import { Board, raise } from './board.js';
import { Choice } from './choice.js';
import type { Driver, Job, OpenDriver } from './driver.js';
import { Ledger, lossyNode } from './ledger.js';
import { Loop, type Plan } from './loop.js';
import type { LoadRun } from './result.js';
import type { Summary } from './samples.js';

const UNTIMED_IN_FLIGHT = 64;

export type Outcome = Summary &
  Pick<Loop, 'startMs' | 'elapsedMs'> &
  Pick<LoadRun, 'operations' | 'errors' | 'firstError' | 'latenessUs' | 'check'>;

let job: Job;
let board: Int32Array;
let driver: Driver;
let ledger: Ledger;
let loop: Loop;
let busy: Promise<unknown> = Promise.resolve();

const mustClose = (): boolean => Atomics.load(board, Board.mustClose) === 1;

function reachable(node: number): number {
  const isDead = node === job.doomed && Atomics.load(board, Board.nodeIsKilled) === 1;
  return isDead ? (node + 1) % job.addresses.length : node;
}

function atEachHome(visit: (node: number, key: number) => unknown): Promise<void> {
  return visitEach(job.keys, UNTIMED_IN_FLIGHT, async (key) => {
    await visit(reachable(key % job.addresses.length), key);
    board[Board.progress]++;
  });
}

/** The main thread asks through the board, as it may be exiting and unable to send a task. */
async function closeWhenAsked(): Promise<void> {
  await Atomics.waitAsync(board, Board.mustClose, 0).value;
  await busy.catch(() => {});
  if (job.isNamed) await atEachHome((node, key) => driver.remove?.(node, key));
  await driver.close();
}

/** Creates the records, and returns the ids of the driver's processes. */
export function open(task: { job: Job; board: Int32Array }): Promise<number[]> {
  ({ job, board } = task);
  ledger = new Ledger(job.keys, lossyNode(job));
  // The main thread reports a failure when the flag stays down.
  closeWhenAsked().then(
    () => raise(board, Board.hasClosed),
    () => {},
  );
  const creating = connectAndCreate();
  busy = creating;
  return creating;
}

async function connectAndCreate(): Promise<number[]> {
  driver = await ((await import(job.driver)) as { open: OpenDriver }).open(job);
  await atEachHome((node, key) => mustClose() || driver.create(node, key));
  return driver.pids ?? [];
}

export function run({ seed, ...plan }: Plan & { seed: number }): Promise<void> {
  const choice = new Choice(job, job.addresses.length, seed);
  const send = async (lane: number): Promise<void> => {
    choice.next();
    const { key, isRead } = choice;
    const node = reachable(choice.node);
    let succeeded = false;
    try {
      await (isRead ? driver.read(node, key) : driver.cycle(node, key, lane));
      succeeded = true;
      board[Board.progress]++;
    } finally {
      if (!isRead) ledger.note(node, key, succeeded);
    }
  };
  loop = new Loop(plan, job.concurrency, send, mustClose);
  const running = loop.run();
  busy = running;
  return running;
}

export async function messages(): Promise<number | null> {
  return driver.messages?.() ?? null;
}

/** Of the last run. It reads every counter. */
export async function outcome({ durationMs }: Plan): Promise<Outcome> {
  const counters = new Float64Array(job.keys);
  busy = atEachHome(async (node, key) => {
    counters[key] = await driver.read(node, key);
  });
  await busy;
  const { startMs, elapsedMs, operations, errors, firstError, lateness } = loop;
  const latenessUs = lateness.count === 0 ? null : { p50: lateness.percentileUs(50), p99: lateness.percentileUs(99) };
  const counts = { startMs, elapsedMs, operations, errors, firstError };
  return {
    ...counts,
    ...loop.samples.summary(durationMs, loop.unsentWaitsUs()),
    latenessUs,
    check: ledger.check(counters),
  };
}
