// Both ends of a call into a child process.
import { type ChildProcess, fork, type ForkOptions } from 'node:child_process';
import { messageOf } from '../api/errors.js';
import type { Scope } from './scope.js';

/** An object whose members are all asynchronous functions. */
export type Callable<Calls> = Record<keyof Calls, (...args: never[]) => Promise<unknown>>;

interface Request {
  id: number;
  name: string;
  args: unknown[];
}

interface Reply {
  id: number;
  result?: unknown;
  failure?: string;
}

/** A process that ends with its scope. Its program must pass `Calls` to `answerCalls`. */
export class Child<Calls extends Callable<Calls>> {
  readonly #process: ChildProcess;
  readonly #pending = new Map<number, (reply: Reply) => void>();
  #nextId = 0;

  constructor(scope: Scope, program: URL, args: readonly string[] = [], options: ForkOptions = {}) {
    this.#process = fork(program, args, { stdio: ['ignore', 'ignore', 'inherit', 'ipc'], ...options });
    this.#process.on('message', (reply: Reply) => this.#settle(reply));
    this.#process.on('error', (error) => this.#failAll(error.message));
    this.#process.on('exit', (code, signal) => this.#failAll(`a node's process ended with ${code ?? signal}`));
    scope.defer(() => this.signal('SIGKILL'));
  }

  get pid(): number | undefined {
    return this.#process.pid;
  }

  async call<Name extends keyof Calls & string>(
    name: Name,
    ...args: Parameters<Calls[Name]>
  ): Promise<Awaited<ReturnType<Calls[Name]>>> {
    const request: Request = { id: this.#nextId++, name, args };
    const reply = await new Promise<Reply>((resolve) => {
      this.#pending.set(request.id, resolve);
      this.#process.send(request);
    });
    if (reply.failure !== undefined) throw new Error(reply.failure);
    return reply.result as Awaited<ReturnType<Calls[Name]>>;
  }

  signal(signal: NodeJS.Signals): void {
    this.#process.kill(signal);
  }

  #settle(reply: Reply): void {
    this.#pending.get(reply.id)?.(reply);
    this.#pending.delete(reply.id);
  }

  #failAll(failure: string): void {
    for (const id of this.#pending.keys()) this.#settle({ id, failure });
  }
}

/** Makes this process the program of a `Child`. */
export function answerCalls(calls: Record<string, (...args: never[]) => Promise<unknown>>): void {
  async function answer({ id, name, args }: Request): Promise<Reply> {
    try {
      return { id, result: await Reflect.apply(calls[name], undefined, args) };
    } catch (error) {
      return { id, failure: messageOf(error) };
    }
  }

  process.on('message', async (request: Request) => process.send?.(await answer(request)));
  // An exit would wait for the threads, and nothing here is worth keeping.
  process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
}
