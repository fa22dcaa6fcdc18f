import { setTimeout as sleep } from 'node:timers/promises';
import type { NodeOptions } from '../../api/embedded-types.js';
import { freePorts } from '../../net/free-ports.js';
import { Child } from '../child.js';
import type { Scope } from '../scope.js';
import { total } from '../statistics.js';
import { LOOPBACK } from '../systems.js';
import { nowUs } from '../time.js';
import type { MeasuredCalls, Reading } from './node-main.js';

const SETTLE_TIMEOUT_MS = 60_000;
const POLL_MS = 50;
const NODE_PROGRAM = new URL('./node-main.js', import.meta.url);

/** How much a figure rose between two readings, over all the nodes. */
export function riseBetween(
  before: readonly Reading[],
  after: readonly Reading[],
  figureOf: (reading: Reading) => number,
): number {
  return total(after.map((reading, i) => figureOf(reading) - figureOf(before[i])));
}

/** The CPU time that all the nodes together used between two readings. */
export function cpuUsBetween(before: readonly Reading[], after: readonly Reading[]): number {
  return riseBetween(before, after, ({ cpuUs }) => cpuUs);
}

/** Nodes with one shard each by default, so that the figures do not depend on the number of cores. */
export class MeasuredCluster {
  private formed: Reading[] = [];
  private forcedRecoveries = 0;

  private constructor(
    readonly nodes: readonly Child<MeasuredCalls>[],
    readonly gateways: readonly (string | undefined)[],
  ) {}

  static async start(scope: Scope, count: number, options: NodeOptions = {}): Promise<MeasuredCluster> {
    const peers = (await freePorts(count)).map((port) => `${LOOPBACK}:${port}`);
    const nodes = peers.map(() => new Child<MeasuredCalls>(scope, NODE_PROGRAM, [], { serialization: 'advanced' }));
    const starts = nodes.map((node, i) => node.call('start', { listen: peers[i], peers, shards: 1, ...options }));
    const cluster = new MeasuredCluster(nodes, await Promise.all(starts));
    cluster.formed = await cluster.settled();
    return cluster;
  }

  /** Fails if a node was excluded or a link broke, since either brings a recovery that nobody asked for. */
  async read(): Promise<Reading[]> {
    const readings = await Promise.all(this.nodes.map((node) => node.call('read')));
    this.formed.forEach(({ recoveryReasons }, i) => {
      const reasons = readings[i].recoveryReasons.slice(recoveryReasons.length);
      if (reasons.length <= this.forcedRecoveries) return;
      throw new Error(`check failed: a recovery that was not forced, among: ${reasons.join('; ')}`);
    });
    return readings;
  }

  /** Forces recoveries, and returns the one of median duration. It lasts until the last node has finished. */
  async recover(times: number): Promise<{ durationUs: number; cpuUs: number }> {
    const recoveries = [];
    while (recoveries.length < times) {
      const before = await this.read();
      const askedUs = nowUs();
      this.forcedRecoveries++;
      await this.nodes[0].call('recover');
      const after = await this.settled(askedUs);
      const durationUs = Math.max(...after.map(({ recoveredAtUs }) => recoveredAtUs)) - askedUs;
      recoveries.push({ durationUs, cpuUs: cpuUsBetween(before, after) });
    }
    return recoveries.sort((a, b) => a.durationUs - b.durationUs)[times >> 1];
  }

  /** The fraction of a core that a node uses while there is no work, after a rest of half as long. */
  async idleCpuFraction(durationMs: number): Promise<number> {
    await sleep(durationMs / 2);
    const before = await this.read();
    await sleep(durationMs);
    const after = await this.read();
    return cpuUsBetween(before, after) / riseBetween(before, after, ({ atUs }) => atUs);
  }

  private async settled(recoveredSinceUs = 0): Promise<Reading[]> {
    for (const endsAtMs = performance.now() + SETTLE_TIMEOUT_MS; performance.now() < endsAtMs; await sleep(POLL_MS)) {
      const readings = await this.read();
      const isSettled = ({ status, recoveredAtUs }: Reading): boolean =>
        status.serving &&
        !status.recovering &&
        recoveredAtUs >= recoveredSinceUs &&
        status.generation === readings[0].status.generation &&
        status.nodes.filter(({ active }) => active).length === readings.length;
      if (readings.every(isSettled)) return readings;
    }
    throw new Error(`the ${this.nodes.length} nodes did not settle in one generation`);
  }
}
