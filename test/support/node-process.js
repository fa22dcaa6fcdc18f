import { fork } from 'node:child_process';
import { once } from 'node:events';
import { freeAddresses } from './cluster.js';
import { temporaryDirectory } from './environment.js';
import { waitFor } from './wait.js';

/** An application with an embedded node, in a process of its own. */
export class NodeProcess {
  #calls = new Map();
  #lastId = 0;

  /** `prefix` is a command that runs the process, such as `ip netns exec NAME`. */
  constructor(t, options, prefix = []) {
    const [execPath, ...execArgv] = [...prefix, process.execPath, '--enable-source-maps'];
    const env = { ...process.env, NODE_TEST_CONTEXT: undefined };
    this.options = options;
    this.child = fork(new URL('node-process-main.js', import.meta.url), {
      execPath,
      execArgv,
      env,
      serialization: 'advanced',
    });
    this.exited = once(this.child, 'exit').then(() =>
      this.#calls.forEach(({ reject }) => reject(new Error('the process ended'))),
    );
    this.child.on('error', () => {});
    this.child.on('message', ({ id, result, error }) => {
      const { resolve, reject } = this.#calls.get(id);
      this.#calls.delete(id);
      if (error === undefined) resolve(result);
      else reject(Object.assign(new Error(error.message), error));
    });
    t?.after(() => this.kill());
    this.started =
      options &&
      this.run(({ start }, settings) => start(settings), { logLevel: process.env.LOG ?? 'silent', ...options });
    this.started?.catch(() => {});
  }

  /** Runs `task({ node, db, events, mainz, kept }, argument)` in the process. `kept` outlasts the call. */
  run(task, argument) {
    return new Promise((resolve, reject) => {
      this.#calls.set(++this.#lastId, { resolve, reject });
      this.child.send({ id: this.#lastId, source: task.toString(), argument }, (error) => error && reject(error));
    });
  }

  status() {
    return this.run(({ node }) => node.status());
  }

  kill(signal = 'SIGKILL') {
    this.child.kill(signal);
    return this.exited;
  }

  async leave() {
    await this.run(({ node }) => node.close());
    await this.kill();
  }
}

/** Founders in the order of their ids, each with a data directory, once all are in one generation. */
export async function processCluster(t, optionsOfEach = [{}, {}, {}]) {
  const peers = (await freeAddresses(optionsOfEach.length)).sort();
  const nodes = optionsOfEach.map(
    (options, i) => new NodeProcess(t, { listen: peers[i], peers, dataDir: temporaryDirectory(), ...options }),
  );
  await Promise.all(nodes.map(({ started }) => started));
  await waitFor('one generation', async () => {
    const statuses = await Promise.all(nodes.map((each) => each.status()));
    return statuses.every(
      (status) => status.serving && !status.recovering && status.nodes.every(({ active }) => active),
    );
  });
  return nodes;
}
