import { readdir, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { messageOf } from '../../api/errors.js';
import type { ScriptStatus } from '../../api/types.js';
import { runScript } from './run-script.js';

const OWNER_MAY_EXECUTE = 0o100;

export interface EventResult {
  outcome: ScriptStatus['outcome'] | 'cancelled';
  /** One line that names the script and has the end of its output. Empty if all went well. */
  problem: string;
}

interface Job {
  event: string;
  words: readonly string[];
  cancellation: AbortController;
  waiters: ((result: EventResult) => void)[];
}

const CANCELLED: EventResult = { outcome: 'cancelled', problem: 'the event was cancelled' };

/** The names of the enabled scripts, in the order in which they run. */
export async function listScripts(directory: string | undefined): Promise<string[]> {
  if (directory === undefined) return [];
  const names = await readdir(directory).catch((error: NodeJS.ErrnoException) =>
    error.code === 'ENOENT' ? [] : Promise.reject(error),
  );
  const scripts: string[] = [];
  for (const name of names.filter((each) => /^\d\d\..*\.script$/.test(each)).sort()) {
    const file = await stat(join(directory, name)).catch(() => undefined);
    if (file?.isFile() === true && (file.mode & OWNER_MAY_EXECUTE) !== 0) scripts.push(name);
  }
  return scripts;
}

function resultOf({ script, event, outcome, exitCode, output }: ScriptStatus): EventResult {
  const how = outcome === 'timedOut' ? 'timed out' : `failed with exit code ${exitCode}`;
  const lastWords = output.replace(/\s+/g, ' ').slice(-200);
  return { outcome, problem: `${script} ${event} ${how}${lastWords && `: ${lastWords}`}` };
}

/** Runs a folder's scripts by CTDB's convention: one event at a time, and in it one script at a time until one fails. */
export class EventScripts {
  private waiting: Job[] = [];
  private running: Job | undefined = undefined;

  constructor(
    private readonly directory: string | undefined,
    /** For a whole event. */
    public timeoutMs: number,
    private readonly onRun: (event: string, scripts: ScriptStatus[]) => void,
  ) {}

  /** Any other event cancels a monitor. The same event is not queued twice, which bounds the queue. */
  run(event: string, words: readonly string[] = [], signal?: AbortSignal): Promise<EventResult> {
    const isSkipped = signal?.aborted === true || (event === 'monitor' && this.running !== undefined);
    if (isSkipped) return Promise.resolve(CANCELLED);
    if (this.running?.event === 'monitor') this.cancel(this.running);
    const twin = this.waiting.find((job) => job.event === event && job.words.join() === words.join());
    const job = twin ?? { event, words, cancellation: new AbortController(), waiters: [] };
    this.waiting = [...this.waiting.filter((other) => other !== job), job];
    const cancel = (): void => this.cancel(job);
    signal?.addEventListener('abort', cancel);
    const result = new Promise<EventResult>((resolve) => job.waiters.push(resolve));
    if (this.running === undefined) void this.drain();
    return result.finally(() => signal?.removeEventListener('abort', cancel));
  }

  /** Resolves once no script runs. */
  async cancelAll(): Promise<void> {
    const { running } = this;
    for (const job of this.waiting) this.cancel(job);
    if (running !== undefined)
      await new Promise((resolve) => {
        running.waiters.push(resolve);
        this.cancel(running);
      });
  }

  private cancel(job: Job): void {
    job.cancellation.abort();
    if (!this.waiting.includes(job)) return;
    this.waiting = this.waiting.filter((other) => other !== job);
    for (const resolve of job.waiters) resolve(CANCELLED);
  }

  private async drain(): Promise<void> {
    for (;;) {
      const job = this.waiting.shift();
      this.running = job;
      if (job === undefined) return;
      const { cancellation } = job;
      const timer = setTimeout(() => cancellation.abort('timedOut'), this.timeoutMs);
      const result = await this.runJob(job).catch((error): EventResult => {
        return { outcome: 'failed', problem: `the event scripts cannot be listed: ${messageOf(error)}` };
      });
      clearTimeout(timer);
      for (const resolve of job.waiters) resolve(result);
    }
  }

  private async runJob({ event, words, cancellation: { signal } }: Job): Promise<EventResult> {
    const statuses: ScriptStatus[] = [];
    for (const script of await listScripts(this.directory)) {
      const [startedAtMs, clockMs] = [Date.now(), performance.now()];
      const { exitCode, output } = signal.aborted
        ? { exitCode: null, output: '' }
        : await runScript(join(this.directory as string, script), [event, ...words], signal);
      if (exitCode === null && signal.reason !== 'timedOut') return CANCELLED;
      const outcome = exitCode === null ? 'timedOut' : exitCode === 0 ? 'ok' : 'failed';
      const durationMs = Math.round(performance.now() - clockMs);
      statuses.push({ event, arguments: [...words], script, outcome, exitCode, output, startedAtMs, durationMs });
      if (outcome !== 'ok') break;
    }
    this.onRun(event, statuses);
    const failed = statuses.find(({ outcome }) => outcome !== 'ok');
    return failed === undefined ? { outcome: 'ok', problem: '' } : resultOf(failed);
  }
}
