import { type ChildProcess, spawn } from 'node:child_process';
import { closeSync, openSync, readFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Scope } from '../scope.js';

const START_TIMEOUT_MS = 60_000;
const POLL_MS = 100;
const LOG_TAIL_LINES = 5;

// Descriptor 3 ends when we do, so even a benchmark that is killed outright leaves no daemon behind.
const DIE_WITH_PARENT = '(read -r _ <&3; kill -KILL 0) & exec "$@" 3<&-';

/** A program that runs in the foreground, in a process group of its own with all its helpers. */
export class Daemon {
  readonly #name: string;
  readonly #logPath: string;
  readonly #child: ChildProcess;
  #exited = false;
  #killed = false;

  constructor(scope: Scope, command: readonly string[], logPath: string, env = process.env) {
    this.#name = command[0];
    this.#logPath = logPath;
    const log = openSync(logPath, 'a');
    this.#child = spawn('/bin/sh', ['-c', DIE_WITH_PARENT, 'sh', ...command], {
      env,
      detached: true,
      stdio: ['ignore', log, log, 'pipe'],
    });
    closeSync(log);
    for (const event of ['exit', 'error']) {
      this.#child.once(event, () => {
        this.#exited = true;
      });
    }
    scope.defer(() => this.signal('SIGKILL'));
  }

  /** Also the id of its process group. */
  get pid(): number | undefined {
    return this.#child.pid;
  }

  signal(signal: NodeJS.Signals): void {
    // Once the group is gone, its id may be someone else's.
    if (this.#killed || this.#child.pid === undefined) return;
    this.#killed = signal === 'SIGKILL';
    try {
      process.kill(-this.#child.pid, signal);
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'ESRCH') throw error;
    }
  }

  /** Tries `probe` until it resolves. */
  async waitUntil<T>(what: string, probe: () => Promise<T>): Promise<T> {
    const endsAtMs = performance.now() + START_TIMEOUT_MS;
    for (;;) {
      try {
        return await probe();
      } catch (cause) {
        if (this.#exited) throw new Error(`${this.#name} exited before it was ${what}: ${this.#logTail()}`, { cause });
        if (performance.now() > endsAtMs)
          throw new Error(`${this.#name} is not ${what}: ${this.#logTail()}`, { cause });
      }
      await sleep(POLL_MS);
    }
  }

  #logTail(): string {
    return readFileSync(this.#logPath, 'utf8').trim().split('\n').slice(-LOG_TAIL_LINES).join(' | ');
  }
}
