import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { accessSync, constants } from 'node:fs';
import { resolve } from 'node:path';
import { MainzError, messageOf } from '../../api/errors.js';
import type { LockHold } from '../../engine/cluster/environment.js';
import type { LockContext, OpenClusterLock } from './polled-lock.js';

const ANSWER_TIMEOUT_MS = 120_000;
const RETRY_MS = 250;
const KILL_AFTER_MS = 2000;

/**
 * A CTDB mutex helper: a program that writes "0" and stays if it has the lock, or "1" if another has. The lock is lost
 * when its output closes, and is released by SIGTERM.
 */
export class HelperLock implements OpenClusterLock {
  readonly kind = 'a mutex helper';
  readonly keepsGeneration = false;
  hold: LockHold | undefined = undefined;
  private readonly command: string[];
  private child: ChildProcess | undefined = undefined;
  private notBeforeMs = 0;
  private lastTrouble = '';

  constructor(
    readonly description: string,
    readonly delayMs: number,
    private readonly context: LockContext,
  ) {
    // As ctdbd does: split at blanks, with no shell and no search of PATH.
    this.command = description
      .slice(1)
      .trim()
      .split(/[ \t]+/);
    try {
      this.command[0] = resolve(this.command[0]);
      accessSync(this.command[0], constants.X_OK);
    } catch (error) {
      throw new MainzError('INVALID', `clusterLock: the helper cannot be run: ${messageOf(error)}`);
    }
  }

  tryAcquire(): void {
    if (this.child !== undefined || this.context.now() < this.notBeforeMs) return;
    // In the node's process group, a Ctrl-C or a closed terminal would end it and drop the lock.
    const child = spawn(this.command[0], this.command.slice(1), { stdio: ['ignore', 'pipe', 'pipe'], detached: true });
    this.child = child;
    const timer = setTimeout(() => end('gave no answer'), ANSWER_TIMEOUT_MS);
    let hasEnded = false;
    const end = (trouble?: string): void => {
      if (hasEnded) return;
      hasEnded = true;
      this.hold = undefined;
      clearTimeout(timer);
      if (trouble !== undefined && this.notBeforeMs !== Infinity) this.warn(trouble);
      void stop(child).then(() => {
        this.child = undefined;
        this.notBeforeMs = Math.max(this.notBeforeMs, this.context.now() + RETRY_MS);
      });
    };
    child.on('error', (error) => end(error.message));
    child.stderr?.on('data', (text: Buffer) => this.warn(text.toString().trim().slice(0, 500)));
    child.stdout?.once('close', () => end(this.hold === undefined ? 'ended without an answer' : 'was lost'));
    child.stdout?.once('data', (answer: Buffer) => {
      const status = answer.toString('latin1', 0, 1);
      if (status !== '0') return end(status === '1' ? undefined : `answered ${JSON.stringify(status)}`);
      clearTimeout(timer);
      if (!hasEnded) this.hold = { sinceMs: this.context.now(), untilMs: Infinity, generation: 0 };
    });
  }

  private warn(trouble: string): void {
    if (trouble === this.lastTrouble) return;
    this.lastTrouble = trouble;
    this.context.warn(`the cluster lock ${this.description}: ${trouble}`);
  }

  record(generation: number): void {
    if (this.hold !== undefined) this.hold.generation = generation;
  }

  async close(): Promise<void> {
    this.notBeforeMs = Infinity;
    if (this.child !== undefined) await stop(this.child);
  }
}

async function stop(child: ChildProcess): Promise<void> {
  if (child.pid === undefined || child.exitCode !== null || child.signalCode !== null) return;
  const timer = setTimeout(() => child.kill('SIGKILL'), KILL_AFTER_MS);
  child.kill('SIGTERM');
  await once(child, 'exit').catch(() => {});
  clearTimeout(timer);
}
