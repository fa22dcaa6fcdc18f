import { type ChildProcess, fork } from 'node:child_process';
import type { Scope } from '../scope.js';
import type { NodeCalls, NodeReply, NodeRequest } from './node-main.js';

/** A node in a process of its own. */
export class NodeProcess {
  readonly #child: ChildProcess;
  readonly #pending = new Map<number, (reply: NodeReply) => void>();
  #nextId = 0;

  constructor(scope: Scope) {
    this.#child = fork(new URL('./node-main.js', import.meta.url), { stdio: ['ignore', 'ignore', 'inherit', 'ipc'] });
    this.#child.on('message', (reply: NodeReply) => this.#settle(reply));
    this.#child.on('error', (error) => this.#failAll(error.message));
    this.#child.on('exit', (code, signal) => this.#failAll(`a node's process ended with ${code ?? signal}`));
    scope.defer(() => this.signal('SIGKILL'));
  }

  get pid(): number | undefined {
    return this.#child.pid;
  }

  async call<N extends keyof NodeCalls>(
    name: N,
    ...args: Parameters<NodeCalls[N]>
  ): Promise<Awaited<ReturnType<NodeCalls[N]>>> {
    const request: NodeRequest = { id: this.#nextId++, name, args };
    const reply = await new Promise<NodeReply>((resolve) => {
      this.#pending.set(request.id, resolve);
      this.#child.send(request);
    });
    if (reply.failure !== undefined) throw new Error(reply.failure);
    return reply.result as Awaited<ReturnType<NodeCalls[N]>>;
  }

  signal(signal: NodeJS.Signals): void {
    this.#child.kill(signal);
  }

  #settle(reply: NodeReply): void {
    this.#pending.get(reply.id)?.(reply);
    this.#pending.delete(reply.id);
  }

  #failAll(failure: string): void {
    for (const id of this.#pending.keys()) this.#settle({ id, failure });
  }
}
