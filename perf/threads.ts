// What Linux counts for each thread.
import { readdirSync, readFileSync } from 'node:fs';
import { formatColumns } from '../bench/report.js';
import { total } from '../bench/statistics.js';
import { askThreads, type Inspectable } from './profiled-child.js';
import { figure } from './tally.js';

/** An expression that any thread can evaluate. */
export const OWN_THREAD_ID = `process.getBuiltinModule('fs').readlinkSync('/proc/thread-self').split('/').pop()`;

export interface Thread {
  pid: number | undefined;
  /** The kernel's id, as in /proc. */
  id: string;
  kind: string;
}

/** The threads that run JavaScript. Each first evaluates `statement`. */
export async function identifyThreads(children: readonly Inspectable[], statement = ''): Promise<Thread[]> {
  const answers = await askThreads(children, 'Runtime.evaluate', { expression: `${statement}; ${OWN_THREAD_ID}` });
  return answers.map(({ pid, kind, result: { result, exceptionDetails } }) => {
    if (exceptionDetails !== undefined) throw new Error(result.description);
    return { pid, kind, id: String(result.value) };
  });
}

/** Every thread of the processes. Those that run no JavaScript, such as V8's compilers, are of the kind `runtime`. */
export async function listThreads(children: readonly Inspectable[]): Promise<Thread[]> {
  const kinds = new Map((await identifyThreads(children)).map(({ id, kind }) => [id, kind]));
  return children.flatMap(({ pid }) =>
    readdirSync(`/proc/${pid}/task`).map((id) => ({ pid, id, kind: kinds.get(id) ?? 'runtime' })),
  );
}

const COLUMNS: [title: string, file: string, pattern: RegExp, scale: number][] = [
  ['CPU µs', 'schedstat', /^(\d+)/, 0.001],
  ['Wake-ups', 'status', /^voluntary_ctxt_switches:\s+(\d+)/m, 1],
  ['Preemptions', 'status', /^nonvoluntary_ctxt_switches:\s+(\d+)/m, 1],
  ['read calls', 'io', /^syscr: (\d+)/m, 1],
  ['write calls', 'io', /^syscw: (\d+)/m, 1],
];

function readCounters({ pid, id }: Thread): number[] {
  const read = (file: string): string => readFileSync(`/proc/${pid}/task/${id}/${file}`, 'latin1');
  return COLUMNS.map(([, file, pattern, scale]) => Number(pattern.exec(read(file))?.[1]) * scale);
}

/** Runs the workload undisturbed, and returns a table of what an operation costs each kind of thread. */
export async function costTable(threads: readonly Thread[], run: () => Promise<number>): Promise<string> {
  const before = threads.map(readCounters);
  const startedAtMs = performance.now();
  const operations = await run();
  const seconds = (performance.now() - startedAtMs) / 1000;
  const after = threads.map(readCounters);
  const row = (name: string, isCounted: (thread: Thread) => boolean): string[] => [
    name,
    ...COLUMNS.map((_, column) => {
      const rises = threads.map((thread, i) => (isCounted(thread) ? after[i][column] - before[i][column] : 0));
      return figure(total(rises) / operations);
    }),
  ];
  const kinds = [...new Set(threads.map(({ kind }) => kind))].sort();
  const table = formatColumns([
    ['Threads', ...COLUMNS.map(([title]) => title)],
    ...kinds.map((kind) => row(kind, (thread) => thread.kind === kind)),
    row('all', () => true),
  ]);
  return `For each of ${operations} operations, in ${figure(seconds)} s:\n\n${table}`;
}
