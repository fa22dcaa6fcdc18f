/** Shorter than the real limit, so that a run can afford to reach it. */
export const SICK_MS = 3500;
const AILMENT_MS_MAX = 6000;

/** Each takes the simulation and a live run. */
export const FAULTS = {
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
  /** Without disks, the whole cluster then starts without state, and its fences must still rise. */
  crashAll(sim) {
    if (!sim.durable && sim.lock !== undefined) return;
    for (const run of sim.liveRuns()) {
      run.end();
      restartLater(sim, run.machine);
    }
  },
  pause: (sim, run) => sim.pause(run.name, sim.random.between(0, 2500)),
  pauseThread(sim, run) {
    run.machine.hasAiled = true;
    sim.random.pick(run.threads).pause(sim.random.between(0, 2500));
  },
  killThread: (sim, run) => sim.random.pick(run.applications)?.kill(),
  stickShard: (sim, run) => sim.stickShard(run.name, sim.random.between(0, AILMENT_MS_MAX)),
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
  congest(sim) {
    sim.trace({ name: 'the network' }, 'is congested');
    sim.network.congestedUntilMs = sim.scheduler.nowMs + sim.random.between(0, 2000);
  },
  /** A node that starts in that time has no address from before. */
  failLookups(sim, run) {
    sim.trace({ name: 'the name server' }, 'fails');
    sim.network.lookupsFailUntilMs = sim.scheduler.nowMs + sim.random.between(0, 3000);
    if (sim.random.chance(0.5)) FAULTS.leave(sim, run);
  },
  loseDisk(sim, run) {
    if (!mayLoseDisk(sim)) return;
    sim.replaceDisk(run.name);
    restartLater(sim, run.machine);
  },
  fillDisk(sim, run) {
    for (const machine of oneOrAll(sim, run)) {
      sim.trace(machine, 'has a full disk');
      machine.isDiskFull = true;
    }
  },
  slowDisk(sim, run) {
    const delayMs = sim.random.between(0, sim.random.chance(0.3) ? 1000 : 100);
    for (const machine of oneOrAll(sim, run)) sim.slowDisk(machine.name, delayMs);
  },
  hangDisk(sim, run) {
    const durationMs = sim.random.between(0, AILMENT_MS_MAX);
    for (const { name } of oneOrAll(sim, run)) sim.hangDisk(name, durationMs);
  },
  loseClusterLock: (sim) => sim.lock?.takeAway(),
  join(sim) {
    if (sim.machines.size < 5) sim.start(sim.addMachine(`n${sim.machines.size}`, { founders: [], joining: true }).name);
  },
  command(sim, run) {
    const node = sim.random.pick([...sim.machines.keys()]);
    const removals = sim.durable && !sim.hasLostDisk ? ['remove', 'remove'] : [];
    const action = sim.random.pick(['recover', 'recover', 'stop', 'continue', 'ban', 'disable', ...removals]);
    sim.hasRemoved ||= action === 'remove';
    void sim.administer(
      run.name,
      action === 'recover' ? { action } : { action, node, ...(action === 'ban' && { durationMs: 1000 }) },
    );
  },
};

/** These break links between healthy nodes, so that one of them may have to be banned. */
export const LINK_FAULTS = ['breakLink', 'cutSome', 'isolate'];

/** Ends the faults that do not end by themselves. */
export function endFaults(sim) {
  sim.mend();
  sim.network.lossRate = 0;
  for (const machine of sim.machines.values()) Object.assign(machine, { isDiskFull: false, diskDelayMs: 0 });
}

function oneOrAll(sim, run) {
  return sim.random.chance(0.3) ? [...sim.machines.values()] : [run.machine];
}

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

/**
 * One disk may go at any time, also while other nodes are down or stale, since a commit is on two. Under a cluster lock
 * it may be on one, and a removal may give the other up.
 */
function mayLoseDisk(sim) {
  const hasThree = sim.machines.get('n0').options.founders.length >= 3;
  const isFounded = sim.checker.latestView !== undefined;
  return sim.durable && sim.lock === undefined && hasThree && isFounded && !sim.hasLostDisk && !sim.hasRemoved;
}

function restartLater(sim, machine) {
  const restart = () => {
    if (machine.isRetired) return;
    if (machine.run === undefined) sim.start(machine.name);
    else if (machine.run.membership.handover.wantsToLeave) sim.scheduler.after(200, restart);
  };
  sim.scheduler.after(sim.random.between(1, sim.random.chance(0.5) ? 300 : 2500), restart);
}
