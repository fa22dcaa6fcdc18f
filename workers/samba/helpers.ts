import { type ChildProcess, fork } from 'node:child_process';
import type { HelperJobs } from './helper-main.js';

/** One for each volatile database that is frozen at once. */
const POOL_THREADS = '128';

/** A long-lived helper process. */
export class Helper {
  isAlive = true;
  onDeath: (() => void) | undefined = undefined;
  private readonly child: ChildProcess;
  private readonly calls = new Map<number, { resolve(result: never): void; reject(error: Error): void }>();
  private lastId = 0;

  constructor() {
    const env = { ...process.env, UV_THREADPOOL_SIZE: POOL_THREADS, NODE_OPTIONS: '' };
    this.child = fork(new URL('./helper-main.js', import.meta.url), {
      env,
      execArgv: process.sourceMapsEnabled ? ['--enable-source-maps'] : [],
      serialization: 'advanced',
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
    });
    this.child.on('message', ({ id, result, error }: { id: number; result: never; error?: string }) => {
      if (!this.isAlive) return;
      if (error === undefined) this.calls.get(id)?.resolve(result);
      else this.calls.get(id)?.reject(new Error(error));
      this.calls.delete(id);
    });
    for (const event of ['exit', 'error']) this.child.on(event, () => this.end());
  }

  run<Job extends keyof HelperJobs>(
    job: Job,
    ...parameters: Parameters<HelperJobs[Job]>
  ): Promise<Awaited<ReturnType<HelperJobs[Job]>>> {
    return new Promise((resolve, reject) => {
      if (!this.isAlive) throw new Error('a helper process has ended');
      this.calls.set(++this.lastId, { resolve, reject });
      this.child.send({ id: this.lastId, job, parameters });
    });
  }

  /** Its locks end with it. */
  end(): void {
    if (!this.isAlive) return;
    this.isAlive = false;
    this.child.kill('SIGKILL');
    for (const call of this.calls.values()) call.reject(new Error('a helper process has ended'));
    this.onDeath?.();
  }
}

/** Helpers that do one job at a time. They are started as they are needed, and then stay. */
export class HelperPool {
  private all: Helper[] = [];
  private idle: Helper[] = [];
  private readonly waiting: (() => void)[] = [];

  constructor(private readonly sizeMax: number) {}

  /** Undefined if all are busy. */
  take(): Helper | undefined {
    this.all = this.all.filter((helper) => helper.isAlive);
    this.idle = this.idle.filter((helper) => helper.isAlive);
    if (this.idle.length > 0 || this.all.length >= this.sizeMax) return this.idle.pop();
    const helper = new Helper();
    this.all.push(helper);
    return helper;
  }

  giveBack(helper: Helper): void {
    this.idle.push(helper);
    this.waiting.shift()?.();
  }

  async run<Job extends keyof HelperJobs>(
    job: Job,
    ...parameters: Parameters<HelperJobs[Job]>
  ): Promise<Awaited<ReturnType<HelperJobs[Job]>>> {
    let helper = this.take();
    while (helper === undefined) {
      await new Promise<void>((resolve) => this.waiting.push(resolve));
      helper = this.take();
    }
    try {
      return await helper.run(job, ...parameters);
    } finally {
      this.giveBack(helper);
    }
  }

  endAll(): void {
    for (const helper of this.all) helper.end();
  }
}
