// One node, in a `ProfiledChild`. Unlike the benchmark's node it does nothing around a job, which would blur a profile.
import type { Piscina } from 'piscina';
import type { MainzNode, NodeOptions } from '../api/embedded-types.js';
import type { ClusterStatus } from '../api/types.js';
import { generatorPool } from '../bench/generator-pool.js';
import type { EmbeddedJob, EmbeddedResult } from '../bench/mainz/embedded-generator.js';
import { startNode } from '../index.js';

let node: MainzNode;
let pool: Piscina | undefined;

/** Returns the gateway's address, if there is one. */
export async function start(options: NodeOptions): Promise<string | undefined> {
  node = await startNode(options);
  return node.gatewayAddress;
}

export function status(): Promise<ClusterStatus> {
  return node.status();
}

/** Runs a job of `mainz bench`, on a thread of its own as there. Returns the number of operations. */
export async function run(job: EmbeddedJob): Promise<number> {
  pool ??= generatorPool(new URL('../bench/mainz/embedded-generator.js', import.meta.url));
  const port = node.threadPort();
  const result: EmbeddedResult = await pool.run({ port, job }, { transferList: [port] });
  return result.operations;
}
