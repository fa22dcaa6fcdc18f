import { Simulation } from './simulation.js';

const SEEDS = 12;

/** A scripted story on a settled cluster, with one client on each node, under several interleavings. */
export function scenario(test, name, script, options = {}) {
  test(name, async () => {
    for (let seed = 0; seed < SEEDS; seed++) {
      const sim = await new Simulation(seed, options).startAll();
      const clients = [...sim.machines.keys()].map((node) => sim.client(node));
      await script(sim, clients).catch((cause) => {
        throw new Error(`seed ${seed}: ${cause.message}`, { cause });
      });
    }
  });
}
