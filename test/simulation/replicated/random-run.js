import assert from 'node:assert/strict';
import { Random } from '../scheduler.js';
import { ReplicatedCluster } from './cluster.js';
import { DISASTERS, LOSSES, UPSETS } from './faults.js';
import { Workload } from './workload.js';

/** After a silence, the clients get this long to find a gateway and have their locks confirmed. */
const RESUMING_MS = 600;

/**
 * How far a run goes. `promised`: one trouble at a time, and no client may notice. `rough`: troubles overlap, so calls may
 * fail, but no store may be lost. `beyond`: more losses than backups, so only the holders and the fences are checked.
 */
const SEVERITIES = [...Array(7).fill('promised'), 'rough', 'beyond', 'beyond'];

/** The course of one seed's faults. */
class Story {
  /** Until then some fault is in force. */
  #disturbedUntilMs = 0;
  #faultCount = 0;
  /** The last check of invariant H5, while it is still to come. */
  #dueCheck = { staysCalm: () => false };
  #witnesses = [];

  constructor(sim, severity, faults) {
    const { random } = sim;
    this.sim = sim;
    this.severity = severity;
    this.workload = new Workload(sim);
    this.workload.mayFail = severity !== 'promised';
    this.records = this.workload.keys.map((key) => sim.history.record(key));
    // Each run draws on a few kinds of fault, so that rare combinations come up.
    const some = (kinds, count) => Array.from({ length: count }, () => random.pick(Object.keys(kinds)));
    this.kinds = faults ?? [...some(LOSSES, 2), ...some(UPSETS, 2)];
    if (severity === 'beyond' && faults === undefined) this.kinds.push(...some(DISASTERS, 2));
  }

  async tell() {
    const { sim, workload } = this;
    const { random } = sim;
    for (let count = 2 + random.below(2); count > 0; count--) workload.addClient();
    await sim.poll('the clients to connect', () => workload.isIdle);
    workload.burst();
    await sim.runFor(random.between(0, 30));
    for (let count = 2 + random.below(3); count > 0; count--) {
      const kind = random.pick(this.kinds);
      await this.#waitFor(kind);
      if (random.chance(kind in DISASTERS ? 0.7 : 0.2)) {
        workload.contest();
        await sim.runFor(20 * sim.network.latencyMs);
      }
      workload.burst();
      await sim.runFor(random.delayMs(6 * sim.network.latencyMs + 1));
      await this.#strike(kind);
      await sim.runFor(random.chance(0.5) ? random.delayMs(10) : random.between(0, 800));
    }
    workload.burst();
    await this.#heal();
  }

  /** A loss waits until the records have their backups again, and within the promise each fault waits for the last. */
  async #waitFor(kind) {
    const { sim, severity } = this;
    const isOver = () => sim.scheduler.nowMs >= this.#disturbedUntilMs && sim.liveRuns().every(isNotLeaving);
    // Or one disaster after another would leave no survivor, and no lock that is held.
    if ((kind === 'loseTooMany' || kind === 'loseAll') && sim.random.chance(0.8)) {
      await sim.poll('the cluster to be whole', () => isOver() && sim.isWhole);
      this.#questionWitnesses();
    }
    const mayLose = kind in LOSSES || kind === 'breakLink';
    if (severity === 'promised' || (mayLose && !sim.history.mayLoseStores))
      await sim.poll('new backups', () => isOver() && (mayLose ? this.#lossesAllowed : sim.margin) > 0);
  }

  get #lossesAllowed() {
    const { sim } = this;
    const seatCount = sim.checker.latestView.nodes.filter(({ seat }) => seat !== null).length;
    const spareCount = this.severity === 'promised' ? seatCount - Math.floor(sim.machines.size / 2) - 1 : Infinity;
    return Math.min(sim.margin, spareCount);
  }

  async #strike(kind) {
    const { sim, workload } = this;
    const { random } = sim;
    if (kind in UPSETS) {
      const client = random.pick(workload.liveClients.filter(({ thread }) => !thread.isPaused));
      if (client === undefined) return;
      this.#faultCount++;
      return UPSETS[kind](this, client);
    }
    this.#faultCount++;
    if (kind in DISASTERS) {
      sim.history.mayLoseStores ||= kind !== 'silenceLong';
      return DISASTERS[kind](this);
    }
    const allowedCount = sim.history.mayLoseStores ? 1 : this.#lossesAllowed;
    for (const name of this.pickNodes(random.chance(0.6) ? allowedCount : Math.min(1, allowedCount))) {
      if (sim.run(name) !== undefined) LOSSES[kind](this, name);
      await sim.runFor(random.delayMs(1));
    }
  }

  /** The owner of a record is likelier than another node, and after it the nodes that are left. */
  pickNodes(count) {
    const { sim } = this;
    const owner = sim.history.ownerOf(sim.random.pick(this.records))?.run;
    const ranked = sim.liveRuns().map((run) => ({ run, rank: sim.random.next() - (run === owner ? 0.4 : 0) }));
    return ranked
      .sort((a, b) => a.rank - b.rank)
      .slice(0, count)
      .map(({ run }) => run.name);
  }

  disturb(durationMs) {
    this.#disturbedUntilMs = Math.max(this.#disturbedUntilMs, this.sim.scheduler.nowMs + durationMs + RESUMING_MS);
  }

  restartLater(name) {
    const { sim } = this;
    const former = sim.run(name);
    const restart = () => {
      if (sim.run(name) === undefined) sim.start(name);
      else if (sim.run(name) === former) sim.scheduler.after(100, restart);
    };
    sim.scheduler.after(sim.random.between(1, sim.random.chance(0.6) ? 300 : 2500), restart);
  }

  /** Returns a function that tells whether the cluster has been whole, and without another fault, from now until then. */
  calmFromNow() {
    const { sim } = this;
    const [count, view] = [this.#faultCount, sim.checker.latestView];
    const silencesEndAtMs = this.workload.clients.map(({ silentUntilMs }) => silentUntilMs + RESUMING_MS);
    const isCalm = sim.isWhole && sim.scheduler.nowMs >= Math.max(this.#disturbedUntilMs, ...silencesEndAtMs);
    return () => isCalm && this.#faultCount === count && sim.checker.latestView === view;
  }

  /** The bounds of invariant H5 hold while nothing else fails. */
  afterCalm(delayMs, check) {
    const staysCalm = this.calmFromNow();
    if (!staysCalm()) return;
    const due = { staysCalm };
    this.#dueCheck = due;
    this.sim.scheduler.after(delayMs, () => {
      if (staysCalm()) check();
      due.staysCalm = () => false;
    });
  }

  /** A node that keeps its seat through the loss of these must say so. */
  expectLossLogged(victims) {
    const { sim } = this;
    if (!sim.isWhole || this.records.every((record) => sim.history.ownerOf(record) === undefined)) return;
    for (const run of sim.liveRuns())
      if (!victims.includes(run.name)) this.#witnesses.push({ run, since: run.membership.node.ownSeat.since });
  }

  #questionWitnesses() {
    const { sim } = this;
    const hasWitness = this.#witnesses.some(
      ({ run, since }) => run.isServing && run.membership.node.ownSeat.since === since,
    );
    if (hasWitness) assert.ok(sim.hasLoggedLoss, 'too many nodes were lost, and nobody logged a possible loss');
  }

  async #heal() {
    const { sim, workload } = this;
    const isOver = () => sim.scheduler.nowMs >= this.#disturbedUntilMs - RESUMING_MS;
    await sim.poll('the cluster to be whole', () => isOver() && sim.isWhole);
    workload.burst();
    workload.isOver = true;
    await sim.poll('the calls to end', () => workload.isIdle && !this.#dueCheck.staysCalm() && sim.isWhole, 90_000);
    await workload.demandProgress();
    this.#questionWitnesses();
    if (!sim.history.mayLoseStores) assert.ok(!sim.hasLoggedLoss, 'a possible loss is logged within the promise');
  }
}

function isNotLeaving({ gateway }) {
  return gateway.stage === 'serving';
}

/**
 * One seed: clients and embedded threads on replicated records, under faults; then a healed cluster must get on.
 * A test may narrow the run to one `severity`, to some `faults`, or to some `extras` of the workload.
 * @param {number} seed
 * @param {{ nodeCount?: number, verbose?: boolean, severity?: string, faults?: string[], extras?: string[], hasSmallTables?: boolean }} [options]
 */
export async function runReplicatedSeed(seed, options = {}) {
  const random = new Random(~seed);
  const drawn = { severity: random.pick(SEVERITIES), hasSmallTables: random.chance(0.2) };
  const { nodeCount = 3, verbose, faults, extras, severity, hasSmallTables } = { ...drawn, ...options };
  const machine = () => ({
    // Room for one large value only.
    memoryBytes: hasSmallTables && random.chance(0.4) ? 1000 : 8192,
    shardCount: random.pick([1, 1, 1, 1, 1, 2, 2, 3]),
  });
  const sim = new ReplicatedCluster(seed, { nodeCount, verbose, machine });
  sim.network.latencyMs = random.pick([0.1, 0.3, 2]);
  sim.trace({ name: 'cluster' }, JSON.stringify({ nodeCount, severity, hasSmallTables }));
  await sim.found();
  const story = new Story(sim, severity, faults);
  const { workload } = story;
  Object.assign(workload, { hasSmallTables, extras: extras ?? workload.extras });
  let proposed;
  sim.onProposal = (view) => {
    if (view !== proposed && random.chance(0.5)) sim.scheduler.after(0, () => workload.burst());
    proposed = view;
  };
  await story.tell();
  return sim;
}
