import { Random } from './scheduler.js';
import { Simulation } from './simulation.js';
import { Workload } from './workload.js';

/** Each takes the simulation and a live run. */
const FAULTS = {
  crash(sim, run) {
    if (!mayForget(sim)) return;
    run.end();
    restartLater(sim, run.machine);
  },
  leave(sim, run) {
    if (!mayForget(sim)) return;
    run.coordinator.post(() => run.membership.leave());
    restartLater(sim, run.machine);
  },
  pause: (sim, run) => sim.pause(run.name, sim.random.between(0, 2500)),
  pauseThread: (sim, run) => sim.random.pick(run.threads).pause(sim.random.between(0, 2500)),
  killThread: (sim, run) => sim.random.pick(run.applications)?.kill(),
  isolate: (sim, run) => sim.isolate(run.name),
  cutSome(sim) {
    const names = [...sim.machines.keys()];
    for (const from of names)
      for (const to of names) if (from !== to && sim.random.chance(0.2)) sim.cut(from, to, sim.random.chance(0.5));
  },
  mend: (sim) => sim.mend(),
  breakLink(sim, run) {
    const pipe = sim.random.pick(run.shards.flatMap(({ pipes }) => pipes));
    if (pipe !== undefined) sim.network.breakLink(pipe);
  },
  loseClusterLock: (sim) => sim.lock?.takeAway(),
  join(sim) {
    if (sim.machines.size < 5) sim.start(sim.addMachine(`n${sim.machines.size}`, { founders: [], joining: true }).name);
  },
  command(sim, run) {
    const node = sim.random.pick([...sim.machines.keys()]);
    const action = sim.random.pick([
      'recover',
      'recover',
      'stop',
      'continue',
      'ban',
      'disable',
      ...(sim.durable ? ['remove', 'remove'] : []),
    ]);
    void sim.administer(
      run.name,
      action === 'recover' ? { action } : { action, node, ...(action === 'ban' && { durationMs: 1000 }) },
    );
  },
};

/** Without a disk, the promises hold for one forgetful node at a time, in a cluster that has agreed. */
function mayForget(sim) {
  if (sim.durable) return true;
  const accepted = [...sim.machines.values()].map(({ run }) => run?.membership.node.voter.accepted.generation);
  const isLeaving = sim.liveRuns().some(({ membership }) => membership.handover.wantsToLeave);
  return (
    sim.machines.get('n0').options.founders.length >= 3 &&
    !isLeaving &&
    accepted.every((generation) => generation === sim.checker.latestView?.generation)
  );
}

function restartLater(sim, machine) {
  const restart = () => {
    if (machine.isRetired) return;
    if (machine.run === undefined) sim.start(machine.name);
    else if (machine.run.membership.handover.wantsToLeave) sim.scheduler.after(200, restart);
  };
  sim.scheduler.after(sim.random.between(1, sim.random.chance(0.5) ? 300 : 2500), restart);
}

function randomSimulation(seed, verbose) {
  const random = new Random(~seed);
  const lock = random.chance(0.25)
    ? { delayMs: random.pick([100, 600]), keepsGeneration: random.chance(0.6) }
    : undefined;
  const nodeCount = random.pick(lock === undefined ? [1, 2, 3, 3, 3, 3, 3, 3, 3, 4, 5] : [2, 2, 3]);
  // Some nodes have room for one large value only.
  const machine = () => ({ memoryBytes: random.chance(0.2) ? 1000 : 4096, leaseMs: random.chance(0.1) ? 1800 : 1000 });
  const sim = new Simulation(seed, { nodeCount, lock, durable: random.chance(0.8), verbose, machine });
  sim.network.latencyMs = random.pick([0.1, 0.3, 2]);
  sim.trace({ name: 'cluster' }, JSON.stringify({ nodeCount, lock, durable: sim.durable }));
  return sim;
}

/** One seed: faults of every kind under load, with every invariant checked; then a healed cluster must get on. */
export async function runSeed(seed, verbose = false) {
  const sim = randomSimulation(seed, verbose);
  const { random, scheduler } = sim;
  // By the seed and not by a draw, so that the seeds that are kept for their failures take the same course.
  const workload = new Workload(sim, [0, 4].includes(seed % 10));
  let proposed;
  sim.onProposal = (view) => {
    if (view !== proposed) scheduler.after(0, () => workload.burst());
    proposed = view;
  };
  for (const name of sim.machines.keys()) sim.start(name);
  await sim.runFor(1200);
  sim.network.lossRate = random.pick([0, 0, 0.05]);
  // Each run draws on a few kinds of fault, so that rare combinations come up.
  const kinds = Array.from({ length: 2 + random.below(4) }, () => random.pick(Object.keys(FAULTS)));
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
  sim.mend();
  sim.network.lossRate = 0;
  const isCalm = () => {
    const names = [...sim.machines.values()].filter(({ isRetired }) => !isRetired).map(({ name }) => name);
    const isQuiet = ({ membership, threads }) =>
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
