// The program of one node. A `NodeProcess` runs it.
import type { MainzNode, NodeOptions } from '../../api/embedded-types.js';
import type { ClusterStatus } from '../../api/types.js';
import { startNode } from '../../index.js';
import { answerCalls } from '../child.js';
import { generatorPool } from '../generator-pool.js';
import type { Encoded, JobResult } from '../systems.js';
import { nowUs } from '../time.js';
import type { ContentionJob, ContentionResult } from './contention-generator.js';
import type { EmbeddedJob, EmbeddedResult } from './embedded-generator.js';

const pool = generatorPool(new URL('./embedded-generator.js', import.meta.url));
let node: MainzNode;

const calls = {
  /** Returns the gateway's address. */
  async start(options: NodeOptions): Promise<string | undefined> {
    node = await startNode(options);
    return node.gatewayAddress;
  },

  status: (): Promise<ClusterStatus> => node.status(),

  async run(job: EmbeddedJob): Promise<Encoded<JobResult>> {
    const before = await node.status();
    const port = node.threadPort();
    const result: EmbeddedResult = await pool.run({ port, job }, { transferList: [port] });
    const after = await node.status();
    return { ...result, migrations: after.local.migrationsIn - before.local.migrationsIn };
  },

  contend(job: ContentionJob): Promise<ContentionResult> {
    const port = node.threadPort();
    return pool.run(
      { port, job },
      { transferList: [port], filename: new URL('./contention-generator.js', import.meta.url).href },
    );
  },

  recover: (): Promise<void> => node.administer({ action: 'recover' }),

  /** Returns the time at which this node next finishes a recovery. */
  nextRecoveryUs: (): Promise<number> =>
    new Promise((resolve) => node.once('recoveryFinished', () => resolve(nowUs()))),
};

export type NodeCalls = typeof calls;

answerCalls(calls);
