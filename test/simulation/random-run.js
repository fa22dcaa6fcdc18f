import { endFaults, FAULTS, LINK_FAULTS, SICK_MS } from './faults.js';
import { Random } from './scheduler.js';
import { Simulation } from './simulation.js';
import { Workload } from './workload.js';

function randomSimulation(seed, verbose) {
  const random = new Random(~seed);
  const lock = random.chance(0.25)
    ? { delayMs: random.pick([100, 600]), keepsGeneration: random.chance(0.6) }
    : undefined;
  const nodeCount = random.pick(lock === undefined ? [1, 2, 3, 3, 3, 3, 3, 3, 3, 4, 5] : [2, 2, 3]);
  const machine = () => ({
    // Some nodes have room for one large value only.
    memoryBytes: random.chance(0.2) ? 1000 : 4096,
    leaseMs: random.chance(0.1) ? 1800 : 1000,
    sickMs: SICK_MS,
  });
  const sim = new Simulation(seed, { nodeCount, lock, durable: random.chance(0.8), verbose, machine });
  // One founder of the first release keeps the whole cluster to that protocol.
  if (random.chance(0.1)) sim.machines.get('n0').protocolMinor = 0;
  sim.network.latencyMs = random.pick([0.1, 0.3, 2]);
  sim.trace({ name: 'cluster' }, JSON.stringify({ nodeCount, lock, durable: sim.durable }));
  return sim;
}

/**
 * One seed: faults of every kind under load, with every invariant checked; then a healed cluster must get on.
 * A test may narrow the run to some `faults`, `extras` of the workload, or one that only `usesGroups`.
 * @param {number} seed
 * @param {{ verbose?: boolean, faults?: string[], extras?: string[], usesGroups?: boolean }} [options]
 */
export async function runSeed(seed, { verbose = false, faults = Object.keys(FAULTS), extras, usesGroups } = {}) {
  const sim = randomSimulation(seed, verbose);
  const { random, scheduler } = sim;
  const workload = new Workload(sim, random.chance(0.2) || usesGroups);
  workload.extras = extras ?? workload.extras;
  if (usesGroups) workload.groupShare = 1;
  let proposed;
  sim.onProposal = (view) => {
    if (view !== proposed) scheduler.after(0, () => workload.burst());
    proposed = view;
  };
  for (const name of sim.machines.keys()) sim.start(name);
  await sim.runFor(1200);
  sim.network.lossRate = random.pick([0, 0, 0.05]);
  // Each run draws on a few kinds of fault, so that rare combinations come up.
  const kinds = Array.from({ length: 2 + random.below(4) }, () => random.pick(faults));
  sim.checker.allowsBlame = kinds.some((kind) => LINK_FAULTS.includes(kind));
  for (let count = 3 + random.below(5); count > 0; count--) {
    workload.burst();
    await sim.runFor(random.delayMs(3));
    const run = random.pick(sim.liveRuns());
    if (run !== undefined) FAULTS[random.pick(kinds)](sim, run);
    await sim.runFor(random.chance(0.4) ? random.delayMs(10) : random.between(0, 1600));
  }
  await heal(sim, workload);
  await workload.demandProgress();
}

async function heal(sim, workload) {
  endFaults(sim);
  const isCalm = () => {
    const names = [...sim.machines.values()].filter(({ isRetired }) => !isRetired).map(({ name }) => name);
    const isQuiet = ({ membership, threads, machine }) =>
      !(sim.scheduler.nowMs < machine.diskHungUntilMs) &&
      membership.node.vitals.sickness === null &&
      membership.progress.copies.behind === null &&
      !membership.handover.wantsToLeave &&
      membership.commands.unagreed.length === 0 &&
      threads.every((thread) => !thread.isPaused);
    const { nodes, formerVoters } = sim.checker.latestView ?? {};
    const isFinal = formerVoters === null && nodes.every(({ voter, removed }) => voter && !removed);
    const isLinked = () =>
      sim.liveRuns().every(({ shards }) => shards.every(({ pipes }) => pipes.every(({ isBroken }) => !isBroken)));
    return (
      isFinal && sim.isSettled(names) && sim.liveRuns().every(isQuiet) && isLinked() && (sim.lock?.isSound ?? true)
    );
  };
  for (let round = 0; !(workload.isOver && workload.isIdle && isCalm()); round++) {
    if (round === 300) throw new Error('the healed cluster does not settle');
    workload.isOver ||= isCalm();
    const stopped = sim.checker.latestView?.nodes.find((node) => node.stopped);
    const run = sim.random.pick(sim.liveRuns());
    if (stopped && run && round % 5 === 0) void sim.administer(run.name, { action: 'continue', node: stopped.name });
    for (const { name, run: current, isRetired } of sim.machines.values()) if (!current && !isRetired) sim.start(name);
    await sim.runFor(150);
  }
}
