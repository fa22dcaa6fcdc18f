import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { figure, Tally } from './tally.js';
import { costTable, listThreads } from './threads.js';

/** Resolves once strace has attached to the threads, with a function that ends it and returns [name, count] pairs. */
async function trace(scope, threads) {
  const args = ['-c', '-U', 'name,calls', ...threads.flatMap(({ id }) => ['-p', id])];
  const strace = spawn('strace', args, { stdio: ['ignore', 'ignore', 'pipe'] });
  scope.defer(() => strace.kill('SIGKILL'));
  const closed = once(strace, 'close');
  let output = '';
  await new Promise((resolve, reject) => {
    closed.then(() => reject(new Error(output.trim())), reject);
    strace.stderr.setEncoding('utf8').on('data', (text) => {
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

export async function syscalls(start, { top, scope }) {
  const { children, measure } = await start();
  const threads = await listThreads(children);
  const costs = await costTable(threads, measure);
  const stops = new Map();
  try {
    for (const kind of new Set(threads.map((thread) => thread.kind))) {
      const ofKind = threads.filter((thread) => thread.kind === kind);
      stops.set(kind, await trace(scope, ofKind));
    }
  } catch (error) {
    return `${costs}\nCalls by name need strace, and the right to trace: ${error.message}\n`;
  }
  const operations = await measure();
  const tally = new Tally();
  for (const [kind, stop] of stops) for (const [name, count] of await stop()) tally.add(kind, name, count);
  const each = (count) => figure(count / operations);
  const heading = `Calls for each of ${operations} operations under strace, which changes how threads batch and poll:`;
  return `${costs}\n${heading}\n\n${tally.format(top, each, each)}`;
}
