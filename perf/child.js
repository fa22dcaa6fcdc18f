import { fork } from 'node:child_process';
import { once } from 'node:events';

/** A process that runs the exports of a module, and those of inspector.js, one call at a time. */
export class Child {
  #process;
  #ended;

  /** `kind` names its main thread in reports. */
  constructor(scope, module, kind, forkOptions) {
    const stdio = ['ignore', 'ignore', 'inherit', 'ipc'];
    this.#process = fork(new URL('child-main.js', import.meta.url), [module.href], { stdio, ...forkOptions });
    this.#ended = once(this.#process, 'exit').then(([code, signal]) => [
      { failure: `a process ended with ${code ?? signal}` },
    ]);
    this.kind = kind;
    this.pid = this.#process.pid;
    scope.defer(() => this.#process.kill('SIGKILL'));
  }

  async call(name, ...args) {
    this.#process.send({ name, args });
    const [reply] = await Promise.race([once(this.#process, 'message'), this.#ended]);
    if (reply.failure !== undefined) throw new Error(reply.failure);
    return reply.result;
  }
}

export function callEach(children, name, ...args) {
  return Promise.all(children.map((child) => child.call(name, ...args)));
}

/** Sends an inspector command to every JavaScript thread. Returns `{ pid, kind, result }` for each. */
export async function askThreads(children, method, params) {
  const answers = await callEach(children, 'askOwnThreads', method, params);
  return children.flatMap(({ pid, kind }, index) => answers[index].map((answer) => ({ pid, kind, ...answer })));
}
