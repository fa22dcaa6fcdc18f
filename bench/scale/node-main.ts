// The program of one measured node. Its work runs on the main thread, so that no further thread counts as its memory.
import type { MainzNode, NodeOptions } from '../../api/embedded-types.js';
import type { ClusterStatus } from '../../api/types.js';
import { startNode } from '../../index.js';
import generate from '../mainz/embedded-generator.js';
import type { Records } from '../systems.js';
import { nowUs } from '../time.js';
import { makeRecords, sumCounters } from './bulk.js';

export interface Reading {
  atUs: number;
  /** Of all threads, in the kernel too. */
  cpuUs: number;
  residentBytes: number;
  status: ClusterStatus;
  /** Why each recovery so far began. */
  recoveryReasons: string[];
  recoveredAtUs: number;
}

let node: MainzNode;
const recoveryReasons: string[] = [];
let recoveredAtUs = 0;

const tasks = {
  /** Returns the gateway's address, if there is one. */
  async start(options: NodeOptions): Promise<string | undefined> {
    node = await startNode(options);
    node.on('recoveryStarted', ({ reason }) => recoveryReasons.push(reason));
    node.on('recoveryFinished', () => {
      recoveredAtUs = nowUs();
    });
    return node.gatewayAddress;
  },

  make: async ({ database, keys }: Records): Promise<void> => makeRecords(await node.attach(database), keys),

  sum: async ({ database, keys }: Records): Promise<number> => sumCounters(await node.attach(database), keys),

  /** Adds 1 to every counter, which brings the records here. */
  async increment(records: Records): Promise<void> {
    await generate({ port: node.threadPort(), job: { ...records, mode: 'fill' } });
  },

  /** Brings the records here one after another, so that no two share a packet. */
  async pull(records: Records): Promise<void> {
    await generate({ port: node.threadPort(), job: { ...records, mode: 'pull', inFlight: 1 } });
  },

  recover: (): Promise<void> => node.administer({ action: 'recover' }),

  async read(): Promise<Reading> {
    const status = await node.status();
    const { user, system } = process.cpuUsage();
    const residentBytes = process.memoryUsage.rss();
    return { atUs: nowUs(), cpuUs: user + system, residentBytes, status, recoveryReasons, recoveredAtUs };
  },
};

export type Tasks = typeof tasks;

// A task that fails ends the process, with its error on standard error.
process.on('message', async ([name, ...args]: [keyof Tasks, ...unknown[]]) => {
  process.send?.([await Reflect.apply(tasks[name], undefined, args)]);
});
process.on('disconnect', () => process.kill(process.pid, 'SIGKILL'));
