// ctdbd has no network client. Its records are used by processes on its own node, so some of those stand in for a
// gateway: each takes requests from a socket and carries them out as smbd would.
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { text } from 'node:stream/consumers';
import type { Job, OpenDriver } from '../load/driver.js';

const CLIENTS_PER_NODE_MAX = 8;
const WORD_BYTES = 4;
/** As in ctdb-load.c. */
const Request = { read: 0, cycle: 1, create: 2 } as const;

class Client {
  readonly child: ChildProcessWithoutNullStreams;
  readonly waiting: { resolve(counter: number): void; reject(error: Error): void }[] = [];
  readonly #unsent: number[] = [];
  #unread: Buffer = Buffer.alloc(0);
  #failure: Error | undefined;

  constructor(socketPath: string, { program = '', database, keys, valueBytes }: Job) {
    this.child = spawn(program, [socketPath, `${database}.tdb`, 'serve', String(keys), String(valueBytes)]);
    this.child.stdout.on('data', (chunk: Buffer) => this.#receive(chunk));
    // Its standard error says more.
    this.child.stdin.on('error', () => {});
    void text(this.child.stderr).then((complaint) => {
      this.#failure = new Error(complaint.trim() || 'ctdb-load has ended');
      for (const { reject } of this.waiting.splice(0)) reject(this.#failure);
    });
  }

  ask(request: number, key: number): Promise<number> {
    if (this.#failure !== undefined) return Promise.reject(this.#failure);
    if (this.#unsent.push((key << 2) | request) === 1) {
      setImmediate(() => this.child.stdin.write(new Uint8Array(Uint32Array.from(this.#unsent.splice(0)).buffer)));
    }
    return new Promise((resolve, reject) => this.waiting.push({ resolve, reject }));
  }

  #receive(chunk: Buffer): void {
    const bytes = this.#unread.length === 0 ? chunk : Buffer.concat([this.#unread, chunk]);
    let at = 0;
    for (; at + WORD_BYTES <= bytes.length; at += WORD_BYTES) this.waiting.shift()?.resolve(bytes.readUInt32BE(at));
    this.#unread = bytes.subarray(at);
  }
}

export const open: OpenDriver = async (job) => {
  const length = Math.min(job.concurrency, CLIENTS_PER_NODE_MAX);
  const nodes = job.addresses.map((): Client[] => []);
  // One after another, as the first creates the database on every node.
  for (const [node, socketPath] of job.addresses.entries()) {
    while (nodes[node].length < length) {
      const client = new Client(socketPath, job);
      nodes[node].push(client);
      await client.ask(Request.read, 0);
    }
  }
  const leastBusy = (node: number): Client =>
    nodes[node].reduce((best, client) => (client.waiting.length < best.waiting.length ? client : best));

  return {
    create: (node, key) => leastBusy(node).ask(Request.create, key),
    cycle: (node, key) => leastBusy(node).ask(Request.cycle, key),
    read: (node, key) => leastBusy(node).ask(Request.read, key),
    pids: nodes.flat().map(({ child }) => child.pid as number),
    close: () => nodes.flat().forEach(({ child }) => child.kill('SIGKILL')),
  };
};
