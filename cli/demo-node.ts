// One node of `mainz demo`, as a child process that its parent drives.
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { MainzNode } from '../api/embedded-types.js';
import { messageOf } from '../api/errors.js';

export interface WorkReport {
  /** By counter. */
  increments: number[];
  staleFences: number;
  migrationsIn: number;
}

export type DemoRequests = typeof requests;
export type DemoRequest = { name: keyof DemoRequests; details: unknown };
export type DemoReply = { result: unknown } | { error: string };

let node: MainzNode;

/** A counter's record is "count fence", where the fence is that of its last writer. */
function decode(value: Uint8Array | undefined): { count: number; fence: bigint } {
  const [count, fence] = (value === undefined ? '0 -1' : Buffer.from(value).toString()).split(' ');
  return { count: Number(count), fence: BigInt(fence) };
}

const requests = {
  async start(options: { listen: string; peers: string[] }): Promise<null> {
    const { startNode } = await import('../index.js');
    node = await startNode({ ...options, shards: 1 });
    // Two nodes are a majority, and the demo is about three.
    while ((await node.status()).nodes.some(({ active }) => !active)) await new Promise((go) => setTimeout(go, 20));
    return null;
  },

  async work(workload: { counters: number; tasks: number; durationMs: number }): Promise<WorkReport> {
    const database = await node.attach('demo');
    const increments = new Array<number>(workload.counters).fill(0);
    let staleFences = 0;
    const endsAtMs = performance.now() + workload.durationMs;
    const task = async (): Promise<void> => {
      do {
        const counter = Math.floor(Math.random() * workload.counters);
        await database.withLock(`counter-${counter}`, async (record) => {
          const last = decode(record.value);
          if (record.fence <= last.fence) staleFences++;
          // Without the lock, other tasks would now read the same count.
          await nextTurn();
          await record.store(`${last.count + 1} ${record.fence}`);
        });
        increments[counter]++;
      } while (performance.now() < endsAtMs);
    };
    await Promise.all(Array.from({ length: workload.tasks }, task));
    return { increments, staleFences, migrationsIn: (await node.status()).local.migrationsIn };
  },

  async read({ counters }: { counters: number }): Promise<number[]> {
    const database = await node.attach('demo');
    const values = await Promise.all(Array.from({ length: counters }, (_, at) => database.fetch(`counter-${at}`)));
    return values.map((value) => decode(value).count);
  },
};

process.on('message', ({ name, details }: DemoRequest) => {
  // Sending fails only if the parent has gone, and then `disconnect` follows.
  const send = (reply: DemoReply): void => {
    process.send?.(reply, () => undefined);
  };
  requests[name](details as never).then(
    (result) => send({ result }),
    (error: unknown) => send({ error: messageOf(error) }),
  );
});
process.on('disconnect', () => process.exit());
