import type { ForkOptions } from 'node:child_process';
import { type Callable, Child } from '../bench/child.js';
import type { Scope } from '../bench/scope.js';
import type { askOwnThreads, InspectorResults } from './inspector.js';

const PROGRAM = new URL('./child-main.js', import.meta.url);

/** What one JavaScript thread answered to an inspector command. */
export interface ThreadAnswer<Result> {
  pid: number | undefined;
  kind: string;
  result: Result;
}

/** A process that runs the exports of a module, and whose threads can be inspected. */
export class ProfiledChild<Calls extends Callable<Calls>> extends Child<Calls> {
  /** `kind` names its main thread in reports. */
  constructor(
    scope: Scope,
    module: URL,
    private readonly kind: string,
    options?: ForkOptions,
  ) {
    super(scope, PROGRAM, [module.href], options);
  }

  async inspect(method: keyof InspectorResults, params: object): Promise<ThreadAnswer<unknown>[]> {
    // The program adds this call to those of the module.
    const program = this as unknown as Child<{ askOwnThreads: typeof askOwnThreads }>;
    const answers = await program.call('askOwnThreads', method, params);
    return answers.map(({ kind = this.kind, result }) => ({ pid: this.pid, kind, result }));
  }
}

/** A `ProfiledChild`, whatever its module. */
export type Inspectable = Pick<ProfiledChild<object>, 'pid' | 'inspect'>;

/** Sends an inspector command to every JavaScript thread of the processes. */
export async function askThreads<Method extends keyof InspectorResults>(
  children: readonly Inspectable[],
  method: Method,
  params: object = {},
): Promise<ThreadAnswer<InspectorResults[Method]>[]> {
  const answers = await Promise.all(children.map((child) => child.inspect(method, params)));
  return answers.flat() as ThreadAnswer<InspectorResults[Method]>[];
}
