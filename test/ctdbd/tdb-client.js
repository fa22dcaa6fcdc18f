import { fork } from 'node:child_process';
import { once } from 'node:events';

/** A process that opens a volatile database as smbd does. tdb-client-main.js has what it can be asked. */
export class TdbClient {
  #child = fork(new URL('./tdb-client-main.js', import.meta.url), { execArgv: [], serialization: 'advanced' });
  #exit = once(this.#child, 'exit');

  static async start(scope, socketPath, database) {
    const client = new TdbClient();
    scope.defer(() => client.#child.kill('SIGKILL'));
    await client.call('open', socketPath, database);
    return client;
  }

  get wasKilled() {
    return this.#child.signalCode === 'SIGKILL';
  }

  /** One at a time. */
  async call(job, ...parameters) {
    this.#child.send({ job, parameters });
    const exit = this.#exit.then(([code, signal]) => Promise.reject(new Error(`${job} ended with ${code ?? signal}`)));
    return (await Promise.race([once(this.#child, 'message'), exit]))[0].result;
  }
}
