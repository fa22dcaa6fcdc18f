import { counterOf, incremented, keyOf } from '../dist/bench/mainz/counters.js';
import { checkCount } from '../dist/bench/workloads/workload.js';
import { Simulation } from '../test/simulation/simulation.js';

const SEED = 1;
const SHARED_KEYS = 1024;
/** Not the checker's database, each of whose records it would look up on every node after every step. */
const DATABASE = [8, 9];

/** The mix of node.js with one lane on each node. Returns the frames for each operation at each of the localities. */
export async function simulateMessages(nodeCount, localities, operationsEach) {
  const machine = () => ({ shardCount: 1, memoryBytes: 2 ** 20 });
  const sim = await new Simulation(SEED, { nodeCount, durable: false, machine }).startAll();
  const sessions = sim.liveRuns().map((run) => run.startApplication().session);
  const onEachNode = (lane) => sim.finish(Promise.all(sessions.map(lane)), 600_000);
  const keyCount = SHARED_KEYS + nodeCount;
  let cycles = 0;
  async function cycle(session, index) {
    const grant = await session.lock(DATABASE, keyOf(index), {});
    await grant.write(incremented(grant.value), true);
    cycles++;
  }

  // Each key is made on one node, and a node's own key on that node.
  await onEachNode(async (session, node) => {
    await cycle(session, SHARED_KEYS + node);
    for (let index = node; index < SHARED_KEYS; index += nodeCount) await cycle(session, index);
  });
  const messages = [];
  for (const locality of localities) {
    const [framesBefore, cyclesBefore] = [sim.network.frameCount, cycles];
    await onEachNode(async (session, node) => {
      for (let done = 0; done < operationsEach / nodeCount; done++) {
        await cycle(session, sim.random.chance(locality) ? SHARED_KEYS + node : sim.random.below(SHARED_KEYS));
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
