import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { messageOf } from '../api/errors.js';
import type { Scope } from '../bench/scope.js';
import { figure, Tally } from './tally.js';
import { costTable, listThreads, type Thread } from './threads.js';
import type { Profile } from './workloads.js';

/** Ends a trace, and returns the number of calls by name. */
type StopTrace = () => Promise<[name: string, count: number][]>;

/** Resolves once strace has attached to the threads. */
async function trace(scope: Scope, threads: readonly Thread[]): Promise<StopTrace> {
  const args = ['-c', '-U', 'name,calls', ...threads.flatMap(({ id }) => ['-p', id])];
  const strace = spawn('strace', args, { stdio: ['ignore', 'ignore', 'pipe'] });
  scope.defer(() => strace.kill('SIGKILL'));
  const closed = once(strace, 'close');
  let output = '';
  await new Promise<void>((resolve, reject) => {
    closed.then(() => reject(new Error(output.trim())), reject);
    strace.stderr.setEncoding('utf8').on('data', (text: string) => {
      output += text;
      if (output.match(/ attached$/gm)?.length === threads.length) resolve();
    });
  });
  return async () => {
    strace.kill('SIGINT');
    await closed;
    return [...output.matchAll(/^(?!total)(\w+) +(\d+)$/gm)].map(([, name, count]) => [name, Number(count)]);
  };
}

export const syscalls: Profile = async (start, { top, scope }) => {
  const { children, run } = await start();
  const threads = await listThreads(children);
  const costs = await costTable(threads, run);
  const stops = new Map<string, StopTrace>();
  try {
    for (const kind of new Set(threads.map((thread) => thread.kind))) {
      const ofKind = threads.filter((thread) => thread.kind === kind);
      stops.set(kind, await trace(scope, ofKind));
    }
  } catch (error) {
    return `${costs}\nCalls by name need strace, and the right to trace: ${messageOf(error)}\n`;
  }
  const operations = await run();
  const tally = new Tally();
  for (const [kind, stop] of stops) for (const [name, count] of await stop()) tally.add(kind, name, count);
  const each = (count: number): string => figure(count / operations);
  const heading = `Calls for each of ${operations} operations under strace, which changes how threads batch and poll:`;
  return `${costs}\n${heading}\n\n${tally.format(top, each, each)}`;
};
