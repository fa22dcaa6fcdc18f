// The program of one measured node. Its work runs on the main thread, so that no further thread counts as its memory.
import type { MainzNode, NodeOptions } from '../../api/embedded-types.js';
import type { ClusterStatus } from '../../api/types.js';
import { startNode } from '../../index.js';
import { answerCalls } from '../child.js';
import generate from '../mainz/embedded-generator.js';
import type { Records } from '../systems.js';
import { nowUs } from '../time.js';
import { makeRecords, sumCounters, sumInPlace } from './bulk.js';
import { Mix } from './mix.js';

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
let mix: Mix;
const recoveryReasons: string[] = [];
let recoveredAtUs = 0;

const calls = {
  /** Returns the gateway's address, if there is one. */
  async start(options: NodeOptions): Promise<string | undefined> {
    node = await startNode(options);
    node.on('recoveryStarted', ({ reason }) => recoveryReasons.push(reason));
    node.on('recoveryFinished', () => {
      recoveredAtUs = nowUs();
    });
    return node.gatewayAddress;
  },

  make: async ({ database, keys }: Records, replicated = false): Promise<void> =>
    makeRecords(await node.attach(database, { replicated }), keys),

  sumReplicated: async (database: string): Promise<number> =>
    sumInPlace(await node.attach(database, { replicated: true })),

  sum: async ({ database, keys }: Records): Promise<number> => sumCounters(await node.attach(database), keys),

  /** Adds 1 to every counter, which brings the records here. */
  async increment(records: Records): Promise<void> {
    await generate({ port: node.threadPort(), job: { ...records, mode: 'fill' } });
  },

  /** Brings the records here one after another, so that no two share a packet. */
  async pull(records: Records): Promise<void> {
    await generate({ port: node.threadPort(), job: { ...records, mode: 'pull', inFlight: 1 } });
  },

  async createMix(nodeIndex: number, nodeCount: number): Promise<void> {
    mix = new Mix(await node.attach('mix'), nodeIndex, nodeCount);
    await mix.create();
  },

  runMix: (locality: number, durationMs: number): Promise<number> => mix.run(locality, durationMs),

  sumMix: (): Promise<number> => mix.sum(),

  recover: (): Promise<void> => node.administer({ action: 'recover' }),

  async read(): Promise<Reading> {
    const status = await node.status();
    const { user, system } = process.cpuUsage();
    const residentBytes = process.memoryUsage.rss();
    return { atUs: nowUs(), cpuUs: user + system, residentBytes, status, recoveryReasons, recoveredAtUs };
  },
};

export type MeasuredCalls = typeof calls;

answerCalls(calls);
