import { setTimeout as sleep } from 'node:timers/promises';
import type { Scope } from '../scope.js';
import { type Cluster, NODE_COUNT, runJob } from '../systems.js';
import { ctdbTool, startCtdbDaemons } from './ctdb-daemons.js';
import { CtdbLoad } from './ctdb-load.js';

// ctdbd starts no recovery within RerecoveryTimeout, 10 s by default, of the last one.
const SETTLE_MS = 11_000;

export async function startCtdbCluster(scope: Scope, command?: readonly string[]): Promise<Cluster> {
  const load = await CtdbLoad.compile(scope);
  const nodes = await startCtdbDaemons(scope, NODE_COUNT, command);
  let recoveredAtMs = performance.now();

  const cluster: Cluster = {
    prepare: (node, job) => load.prepare(nodes[node].socketPath, job),

    async fill(node, records) {
      await runJob(cluster, node, { ...records, mode: 'pull', inFlight: 64 });
      await runJob(cluster, node, { ...records, mode: 'add', rounds: 1 });
    },

    leader: async () => Number(await ctdbTool(nodes[0], 'leader')),

    settle: () => sleep(Math.max(0, recoveredAtMs + SETTLE_MS - performance.now())),

    async recover() {
      const leader = nodes[await cluster.leader()];
      // The tool returns when the generation changes, which is before the recovery ends.
      await ctdbTool(leader, 'recover');
      const seconds = await leader.daemon.waitUntil('recovered', async () => {
        const uptime = await ctdbTool(leader, 'uptime');
        // The duration is negative while a recovery runs.
        const duration = /Duration of last recovery\/failover: +([\d.]+) seconds/.exec(uptime);
        if (duration === null) throw new Error(`no finished recovery in: ${uptime}`);
        return Number(duration[1]);
      });
      recoveredAtMs = performance.now();
      return seconds * 1000;
    },

    signal: (node, signal) => nodes[node].daemon.signal(signal),
  };
  return cluster;
}
