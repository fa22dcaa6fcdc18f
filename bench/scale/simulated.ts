// Counts messages in clusters that are larger than one machine can run. It needs a checkout, for the tests' simulator.
import type { Eventually, Grant } from '../../api/backend.js';
import { counterOf, incremented, keyOf } from '../mainz/counters.js';
import { checkCount } from '../workloads/workload.js';

// The simulator is not compiled into dist/, so it is loaded by its URL, and the parts in use are described here.
const SIMULATOR = new URL('../../../test/simulation/simulation.js', import.meta.url);

interface SimulatedSession {
  lock(database: readonly number[], key: Uint8Array, options: object): Eventually<Grant>;
  fetch(database: readonly number[], key: Uint8Array, options: object): Eventually<Uint8Array | undefined>;
}

interface Simulation {
  network: { frameCount: number };
  random: { chance(probability: number): boolean; below(limit: number): number };
  startAll(): Promise<Simulation>;
  liveRuns(): { startApplication(): { session: SimulatedSession } }[];
  finish<T>(work: Promise<T>, timeoutMs: number): Promise<T>;
}

interface Simulator {
  Simulation: new (seed: number, options: object) => Simulation;
}

const SEED = 1;
const COMMON_KEYS = 1024;
/** Not the checker's database, each of whose records it would look up on every node after every step. */
const DATABASE = [8, 9];

/** The load of mix.ts, with one lane on each node. Returns the frames for each cycle at each of the localities. */
export async function simulateMessages(
  nodeCount: number,
  localities: readonly number[],
  cyclesPerLocality: number,
): Promise<number[]> {
  const simulator = (await import(SIMULATOR.href)) as Simulator;
  const machine = (): object => ({ shardCount: 1, memoryBytes: 2 ** 20 });
  const sim = await new simulator.Simulation(SEED, { nodeCount, durable: false, machine }).startAll();
  const sessions = sim.liveRuns().map((run) => run.startApplication().session);
  const onEachNode = (lane: (session: SimulatedSession, node: number) => Promise<void>): Promise<unknown> =>
    sim.finish(Promise.all(sessions.map(lane)), 600_000);
  const keyCount = COMMON_KEYS + nodeCount;
  let cycles = 0;
  async function cycle(session: SimulatedSession, index: number): Promise<void> {
    const grant = await session.lock(DATABASE, keyOf(index), {});
    await grant.write(incremented(grant.value), true);
    cycles++;
  }

  // Each key is made on one node, and a node's own key on that node.
  await onEachNode(async (session, node) => {
    await cycle(session, COMMON_KEYS + node);
    for (let index = node; index < COMMON_KEYS; index += nodeCount) await cycle(session, index);
  });
  const messages: number[] = [];
  for (const locality of localities) {
    const [framesBefore, cyclesBefore] = [sim.network.frameCount, cycles];
    await onEachNode(async (session, node) => {
      for (let done = 0; done < cyclesPerLocality / nodeCount; done++) {
        await cycle(session, sim.random.chance(locality) ? COMMON_KEYS + node : sim.random.below(COMMON_KEYS));
      }
    });
    messages.push((sim.network.frameCount - framesBefore) / (cycles - cyclesBefore));
  }
  let sum = 0;
  await onEachNode(async (session, node) => {
    for (let index = node; index < keyCount; index += nodeCount) {
      const value = await session.fetch(DATABASE, keyOf(index), {});
      sum += counterOf(value);
    }
  });
  checkCount('the sum of the simulated counters', sum, cycles);
  return messages;
}
