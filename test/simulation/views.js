import { clusterStatus } from '../../dist/engine/cluster/status.js';

// What scenarios ask of a simulated cluster.

export const ALL = ['n0', 'n1', 'n2'];
export const statusOf = (sim, name) => clusterStatus(sim.run(name).membership);
export const leaderOf = (sim) => sim.checker.latestView.leader.name;
export const seated = (sim) => sim.checker.latestView.nodes.filter(({ seat }) => seat).map(({ name }) => name);
export const without = (name) => ALL.filter((other) => other !== name);

/** Asks a node to leave, and gives its run once that has ended. */
export async function leave(sim, name, limitMs) {
  const run = sim.run(name);
  run.membership.leave();
  await sim.runUntil(`${name} to leave`, () => sim.run(name) !== run, limitMs);
  return run;
}
