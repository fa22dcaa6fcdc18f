import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync } from 'node:fs';
import { Socket } from 'node:net';
import { constants } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { messageOf } from '../../api/errors.js';
import { libc } from '../libc.js';
import { killTree } from './process-tree.js';

const OUTPUT_BYTES_MAX = 4096;
const O_CLOEXEC = 0x80000;
/** A service that a script has started may keep the pipe open for ever. */
const DRAIN_MS = 50;
/** A process that waits for a dead file server does not end even when it is killed. */
const DEATH_MS = 1000;
const CANNOT_RUN = 126;

export interface ScriptEnd {
  /** Null if it was killed because of the signal. */
  exitCode: number | null;
  /** The end of what it wrote to both streams. */
  output: string;
}

/** Runs a program without a shell. The signal kills it with its descendants. It never rejects. */
export async function runScript(path: string, words: readonly string[], signal: AbortSignal): Promise<ScriptEnd> {
  // A real pipe, where Node.js would make a socket: a script may open /dev/stderr.
  const ends = new Int32Array(2);
  if (libc('int pipe2(void *, int)')(ends, O_CLOEXEC) < 0) return { exitCode: CANNOT_RUN, output: 'no pipe is left' };
  let output = Buffer.alloc(0);
  const pipe = new Socket({ fd: ends[0], readable: true, writable: false }).on('error', () => {});
  pipe.on('data', (chunk) => {
    output = Buffer.concat([output, chunk]).subarray(-OUTPUT_BYTES_MAX);
  });
  const drained = new Promise((resolve) => pipe.once('close', resolve));
  try {
    let child: ChildProcess;
    try {
      child = spawn(path, words, { detached: true, stdio: ['ignore', ends[1], ends[1]] });
    } finally {
      closeSync(ends[1]);
    }
    const exitCode = await exitOf(child, signal);
    await Promise.race([drained, sleep(DRAIN_MS)]);
    return { exitCode, output: output.toString().trim() };
  } catch (error) {
    return { exitCode: CANNOT_RUN, output: `it cannot be run; check its first line: ${messageOf(error)}` };
  }
}

async function exitOf(child: ChildProcess, signal: AbortSignal): Promise<number | null> {
  try {
    const [code, killer] = (await once(child, 'exit', { signal })) as [number | null, NodeJS.Signals];
    return code ?? 128 + constants.signals[killer];
  } catch (error) {
    if (!signal.aborted || child.pid === undefined) throw error;
    killTree(child.pid);
    await Promise.race([once(child, 'exit'), sleep(DEATH_MS)]);
    return null;
  }
}
