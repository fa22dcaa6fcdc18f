// V8's profiles, merged over all threads of all processes.
import { readdirSync, readFileSync } from 'node:fs';
import type { HeapProfiler, Profiler } from 'node:inspector';
import { join } from 'node:path';
import { askThreads } from './profiled-child.js';
import { figure, shortPaths, Tally } from './tally.js';
import { costTable, identifyThreads, listThreads, OWN_THREAD_ID } from './threads.js';
import type { Profile } from './workloads.js';

const BYTES_PER_SAMPLE = 8192;

export const cpu: Profile = async (start, { top }) => {
  const { children, run } = await start();
  const costs = await costTable(await listThreads(children), run);
  await askThreads(children, 'Profiler.enable');
  await askThreads(children, 'Profiler.start');
  await run();
  const tally = new Tally();
  for (const { kind, result } of await askThreads(children, 'Profiler.stop')) {
    const { nodes } = result.profile;
    const byId = new Map(nodes.map((node) => [node.id, node]));
    const childrenOf = (node: Profiler.ProfileNode): Profiler.ProfileNode[] =>
      (node.children ?? []).flatMap((id) => byId.get(id) ?? []);
    tally.addTree(kind, nodes[0], childrenOf, (node) =>
      node.callFrame.functionName === '(idle)' ? 0 : (node.hitCount ?? 0),
    );
  }
  const percent = (samples: number, sum: number): string => `${((100 * samples) / sum).toFixed(1)}%`;
  return `${costs}\n${tally.format(top, (sum) => `${sum} busy samples`, percent)}`;
};

export const allocations: Profile = async (start, { top }) => {
  const { children, run } = await start();
  await askThreads(children, 'HeapProfiler.startSampling', {
    samplingInterval: BYTES_PER_SAMPLE,
    includeObjectsCollectedByMajorGC: true,
    includeObjectsCollectedByMinorGC: true,
  });
  const operations = await run();
  const tally = new Tally();
  const childrenOf = (node: HeapProfiler.SamplingHeapProfileNode): HeapProfiler.SamplingHeapProfileNode[] =>
    node.children;
  for (const { kind, result } of await askThreads(children, 'HeapProfiler.stopSampling')) {
    tally.addTree(kind, result.profile.head, childrenOf, (node) => node.selfSize);
  }
  const each = (bytes: number): string => `${figure(bytes / operations)} B`;
  return `Allocated for each of ${operations} operations:\n\n${tally.format(top, each, each)}`;
};

// V8 names a log after an address, not a thread. So each thread provokes one deoptimisation in a script named after
// its id. That tells whose log it is, shows that the log works, and marks the end of the warm-up.
const PROVOCATION = `{
  const read = (object) => object.a;
  %PrepareFunctionForOptimization(read);
  read({ a: 1 });
  %OptimizeFunctionOnNextCall(read);
  read({ a: 1 });
  read({ b: 1, a: 1 });
}`;
const MARK = `process.getBuiltinModule('vm').runInThisContext(${JSON.stringify(PROVOCATION)}, 'mark-' + ${OWN_THREAD_ID})`;

export const deopts: Profile = async (start, { top, scope }) => {
  const cwd = scope.temporaryFolder();
  const { children, run } = await start({ cwd, execArgv: ['--log-deopt', '--allow-natives-syntax'] });
  const threads = await identifyThreads(children, MARK);
  const operations = await run();
  const logs = readdirSync(cwd).map((name) => readFileSync(join(cwd, name), 'utf8'));
  const tally = new Tally();
  for (const { kind, id } of threads) {
    const mark = `<mark-${id}:`;
    const log = logs.find((text) => text.includes(mark));
    if (log === undefined) throw new Error(`V8 has kept no log for a ${kind} thread`);
    tally.add(kind, mark, 0);
    for (const [line] of log.slice(log.lastIndexOf(mark)).matchAll(/^code-deopt,.*(?=\n)/gm)) {
      const [type, place, reason] = line.split(',').slice(6);
      tally.add(kind, `${shortPaths(place).replace(/[<>]/g, '')}: ${reason} (${type})`, 1);
    }
  }
  return `Deoptimisations in ${operations} operations after the warm-up:\n\n${tally.format(top, String, String)}`;
};
