import { isCalm } from '../../dist/engine/cluster/calm.js';
import { Membership } from '../../dist/engine/cluster/membership.js';
import { whyUnavailable } from '../../dist/engine/cluster/status.js';
import { PROTOCOL } from '../../dist/engine/cluster/view.js';
import { LeaseBoard } from '../../dist/engine/lease-board.js';
import { createTableMemory } from '../../dist/engine/store/layout.js';
import { countOwnedRecords } from '../../dist/engine/store/owned-records.js';
import { createChannelMemory } from '../../dist/workers/threads/session-frames.js';
import { Session } from '../../dist/workers/session/session.js';
import { DirectAccess } from '../../dist/workers/shard/direct-access.js';
import { ShardCore } from '../../dist/workers/shard/shard-core.js';
import { SimulatedStore } from './disk.js';
import { Thread } from './scheduler.js';

/** @import { MembershipEnvironment, MembershipOptions } from '../../dist/engine/cluster/environment.js' */
/** @import { SessionEnvironment } from '../../dist/workers/session/session.js' */
/** @import { ShardCoreEnvironment } from '../../dist/workers/shard/shard-core.js' */
/** @import { Simulation } from './simulation.js' */

// Small, so that rings wrap and overflow, and scans take several turns.
const RING_BYTES = 256;
const SLOTS_PER_TURN = 2;
const HASH_SECRET = /** @type {const} */ ([1, 2]);
const SETTINGS = {
  functions: new Map([['swap', (value, argument) => ({ value: argument, result: value })]]),
  ...{ migrateAfterCalls: 3, delegations: true, shareModes: true, oplocks: true },
};

/** A bell that plans one call of `action` on the thread. */
function bell(thread, action) {
  let isPlanned = false;
  const answer = () => {
    isPlanned = false;
    action();
  };
  return {
    ring() {
      if (isPlanned) return;
      isPlanned = true;
      thread.after(thread.sim.random.delayMs(0.05), answer);
    },
  };
}

/** @implements {ShardCoreEnvironment} */
class SimulatedShard {
  pipes = [];
  /** Of the write that it is working on, for the checker. */
  writerLockEpoch = 0;
  #lastGeneration = 0;
  #wakeAtMs = Infinity;

  /** @param {NodeRun} run */
  constructor(run, index, shardCount, memoryBytes) {
    this.run = run;
    this.index = index;
    this.thread = new Thread(run.sim, run.now);
    this.memory = createTableMemory(memoryBytes);
    const identity = { shardIndex: index, shardCount, hashSecret: HASH_SECRET };
    const store = index === 0 && run.sim.durable ? new SimulatedStore(run) : undefined;
    this.core = new ShardCore(
      { identity, settings: SETTINGS, table: this.memory, store, slotsPerTurn: SLOTS_PER_TURN },
      run.board,
      this,
    );
    this.core.records.vacuum.newRecordsMax = run.number % 3;
    this.table = this.core.records.context.table;
    this.bell = bell(this.thread, () => this.turn());
  }

  get routes() {
    return this.core.records.context.routes;
  }

  leftGeneration(generation) {
    return this.#lastGeneration >= generation && this.routes.generation !== generation;
  }

  post(action) {
    this.thread.post(() => {
      action();
      this.turn();
    });
  }

  turn() {
    const { network, checker } = this.run.sim;
    const hasMore = this.core.turn();
    for (const pipe of this.pipes) network.flush(pipe);
    if (this.core.flushSessions() || hasMore || this.core.hasRingWork()) this.bell.ring();
    checker.isDue = true;
    if (this.core.services.replica.isWorking) this.run.sim.hasMicrotasks = true;
  }

  copiesInDoubt = (generation) =>
    this.run.coordinator.post(() => {
      this.run.membership.progress.copiesInDoubt = generation;
    });
  reportCopies = (report) => this.run.coordinator.post(() => this.run.membership.onCopies(report));
  log = (level, message) => this.run.log(level, message);
  /** When the disk was given the write that it has not finished, or undefined. */
  diskBusySinceMs = undefined;
  setDiskBusy = (isBusy) => {
    this.diskBusySinceMs = isBusy ? this.run.now() : undefined;
  };
  turnSoon = () => this.bell.ring();

  diskFailed(error) {
    this.run.sim.spawn(() => Promise.reject(error));
  }

  /** @type {MembershipEnvironment['install']} */
  install(roster, view) {
    const { network, runs } = this.run.sim;
    this.#disconnect();
    this.core.install(roster);
    this.#lastGeneration = roster.generation;
    this.pipes = this.routes.links
      .filter((link) => link !== this.routes.loopback)
      .map((link) => {
        const { incarnation } = view.nodes.find(({ id }) => id === link.node).seat;
        return network.openPipe(this, link, runs.get(incarnation).shards[link.shard]);
      });
    this.run.reach('installed', roster.generation);
  }

  discard(isOrderly) {
    if (!isOrderly) this.run.sim.checker.onLoss([this.run], this);
    this.#disconnect();
    this.core.discard();
  }

  #disconnect() {
    for (const pipe of this.pipes.splice(0)) this.run.sim.network.pipes.delete(pipe);
  }

  /** @type {ShardCoreEnvironment['wakeAt']} */
  wakeAt(timeMs) {
    if (timeMs >= this.#wakeAtMs) return;
    this.#wakeAtMs = timeMs;
    // Timers are late. Much later while the lease has lapsed, or polling for it would be most of a run.
    const lateMs = this.run.board.runs() ? 0.5 : 40;
    this.thread.after(Math.max(0, timeMs - this.run.now()) + this.run.sim.random.between(0.01, lateMs), () => {
      if (this.#wakeAtMs !== timeMs) return;
      this.#wakeAtMs = Infinity;
      this.core.tick();
      this.turn();
    });
  }

  /** @type {ShardCoreEnvironment['wantGeneration']} */
  wantGeneration(generation, reason) {
    if (/broken/.test(reason)) throw new Error(reason);
    this.run.coordinator.post(() => this.run.membership.complain(generation, reason));
  }

  recovered = (generation) => this.run.reach('recovered', generation);
  backedUp = (generation) => this.run.reach('backedUp', generation);
  backupsOverrun = (generation) =>
    this.run.coordinator.post(() => this.run.membership.progress.onBackupsOverrun(generation));
  handedOver = (generation) => this.run.reach('handedOver', generation);
}

/**
 * An application's thread, with a real session.
 * @implements {SessionEnvironment}
 */
class SimulatedApplication {
  /** @param {NodeRun} run */
  constructor(run, id, thread) {
    const { sim, shards, board } = run;
    this.run = run;
    this.thread = thread;
    this.bell = bell(this.thread, () => this.#pump());
    // What is null is used only by the real thread around a session.
    const channels = shards.map((shard) => ({
      table: shard.memory,
      bell: null,
      channel: createChannelMemory(RING_BYTES),
    }));
    const memory = { id, firstTag: 0, hashSecret: HASH_SECRET, shards: channels, lease: null, bell: null, meter: null };
    this.session = new Session(
      memory,
      board,
      shards.map((shard) => shard.bell),
      this,
    );
    shards.forEach((shard, i) => shard.post(() => shard.core.openSession(id, channels[i].channel, this.bell)));
    sim.checker.watchApplication(this);
  }

  /** Calls the shards directly, as a gateway does the one whose thread it shares. */
  goDirect(shards = this.run.shards) {
    const { sim } = this.run;
    shards.forEach((shard) => {
      const access = new DirectAccess(shard.core.records, shard.turnSoon);
      const mayRun = () => !shard.thread.isPaused && !shard.thread.dead;
      this.session.channels[shard.index].direct = {
        create(key) {
          sim.checker.isDue = true;
          return mayRun() && access.create(key);
        },
        store: (...details) => {
          shard.writerLockEpoch = this.run.board.lockEpoch;
          return mayRun() && access.store(...details);
        },
      };
    });
  }

  flushSoon = () => this.bell.ring();
  later = (action) => this.post(action);

  block() {
    throw new Error('a simulated thread cannot block');
  }

  #pump() {
    const { session } = this;
    session.pump();
    if (session.pieces.areDue) this.thread.post(() => session.pieces.supply());
    if (session.hasWork()) this.bell.ring();
    this.run.sim.hasMicrotasks = true;
  }

  post(action) {
    this.thread.post(() => {
      action(this.session);
      this.run.sim.hasMicrotasks = true;
    });
  }

  sleep(durationMs) {
    return new Promise((resolve) =>
      this.thread.after(durationMs, () => {
        resolve();
        this.run.sim.hasMicrotasks = true;
      }),
    );
  }

  /** The thread ends without closing anything. */
  kill() {
    this.thread.dead = true;
    this.detach();
  }

  detach() {
    const { run, session } = this;
    run.applications = run.applications.filter((other) => other !== this);
    run.coordinator.post(() => run.shards.forEach((shard) => shard.post(() => shard.core.closeSession(session.id))));
  }
}

/**
 * One run of a node, from its start to its end: the real protocols on simulated threads.
 * @implements {MembershipEnvironment}
 */
export class NodeRun {
  applications = [];
  /** @type {import('./replicated/gateway.js').SimulatedGateway | undefined} */
  gateway = undefined;
  latestRuns = new Map();
  resolvedNames = new Set();
  events = [];
  logged = [];
  /** By the generation of the seat: the end of the longest lease that a client may have been told of. */
  leaseEndsAtMs = new Map();
  /** The generations of the seats that it has given up in good order. Nothing may be lost with those. */
  handedOverSeats = new Set();
  #reached = new Map();
  #lastSessionId = 0;
  #finishingSeat = 0;
  #hasLeftInOrder = false;

  /** @param {Simulation} sim */
  constructor(sim, machine, number) {
    const { name, shardCount, rate, memoryBytes } = machine;
    this.sim = sim;
    this.machine = machine;
    this.name = name;
    this.number = number;
    this.coordinator = new Thread(sim);
    this.sender = { name, incarnation: `${name}#${number}` };
    this.now = () => 1000 + sim.scheduler.nowMs * rate;
    this.board = new LeaseBoard(this.now, undefined, () => BigInt(Math.floor(this.now() * 1e6)));
    this.shards = Array.from({ length: shardCount }, (_, i) => new SimulatedShard(this, i, shardCount, memoryBytes));
    /** @type {MembershipOptions} */
    const options = {
      ...this.sender,
      address: name,
      gateway: machine.gatewayAddress,
      shards: shardCount,
      leaseMs: machine.leaseMs ?? 1000,
      protocolMinor: machine.protocolMinor ?? PROTOCOL.minor,
      alone: false,
      founding: true,
      founders: machine.options.founders,
      joining: machine.options.joining,
      force: false,
      durable: sim.durable,
      remembered: machine.disk,
      lock: sim.lock?.handleFor(this),
    };
    this.membership = new Membership({ ...options, ...machine.options }, this);
    if (machine.sickMs !== undefined) Object.assign(this.membership.node.timing, { sickMs: machine.sickMs });
    this.coordinator.after(sim.random.between(0, 50), () => this.#tick());
  }

  get threads() {
    return [
      this.coordinator,
      ...this.shards.map(({ thread }) => thread),
      ...this.applications.map(({ thread }) => thread),
    ];
  }

  get isServing() {
    return !this.coordinator.dead && this.board.runs();
  }

  #tick() {
    const { membership } = this;
    const { timing } = membership.node;
    const tickMs = this.gateway?.stage === 'serving' && isCalm(membership.node) ? timing.calmTickMs : timing.tickMs;
    membership.tick(tickMs);
    this.gateway?.review();
    const reason = whyUnavailable(membership);
    if (reason !== this.unavailable)
      this.applications.forEach((each) => each.post((session) => session.setUnavailable(reason)));
    this.unavailable = reason;
    if (membership.handover.hasLeft) return this.end();
    this.coordinator.after(tickMs * this.sim.random.between(1, 1.1), () => this.#tick());
  }

  startApplication(thread = new Thread(this.sim, this.now)) {
    const application = new SimulatedApplication(this, ++this.#lastSessionId, thread);
    this.applications.push(application);
    return application;
  }

  reach(kind, generation) {
    const count = (this.#reached.get(kind + generation) ?? 0) + 1;
    this.#reached.set(kind + generation, count);
    if (count < this.shards.length) return;
    this.coordinator.post(() => {
      this.#finishingSeat = kind === 'handedOver' ? this.membership.node.ownSeat.since : 0;
      this.membership[kind](generation);
      this.#finishingSeat = 0;
    });
  }

  end() {
    const { sim } = this;
    if (this.coordinator.dead) return;
    sim.trace(this, 'ends');
    if (!(this.#hasLeftInOrder && this.membership.node.ownSeat.since === 0)) sim.checker.onLoss([this]);
    for (const thread of this.threads) thread.dead = true;
    this.machine.run = undefined;
    sim.lock?.release(this);
    this.gateway?.end();
    for (const pipe of this.shards.flatMap(({ pipes }) => pipes)) {
      // The far end sees the connection close, unless the machine has lost power.
      if (sim.random.chance(0.7)) sim.scheduler.after(sim.random.delayMs(1), () => sim.network.breakLink(pipe));
    }
  }

  wallClockMs = () => Date.UTC(2027, 0, 1) + this.sim.scheduler.nowMs + this.machine.calendarSkewMs;
  mayHaveClientLocks = () => this.gateway?.draining.mayHaveClientLocks ?? false;
  random = () => this.sim.random.next();
  recordsSent = () => this.shards.reduce((sum, { core }) => sum + core.records.context.migrationsOut, 0);
  emit = (event) => {
    this.events.push(event);
    this.sim.checker.onCommit(this.membership.node.committed);
  };

  /** @param {{ event?: string }} fields */
  log(_level, message, fields = {}) {
    this.sim.trace(this, message);
    this.logged.push(message);
    if (fields.event === 'sick') this.sim.checker.onSick(this);
  }

  discardRecords() {
    const isOrderly = this.#finishingSeat !== 0;
    if (isOrderly) this.handedOverSeats.add(this.#finishingSeat);
    this.#hasLeftInOrder = isOrderly;
    for (const shard of this.shards) shard.post(() => shard.discard(isOrderly));
  }

  /** @type {MembershipEnvironment['send']} */
  send(name, message) {
    if (message.kind === 'accept') this.sim.onProposal(message.view);
    if (message.kind === 'commit') this.sim.checker.onCommit(message.view);
    this.sim.network.sendControl(this, name, message);
  }

  /**
   * A crash may come before the write reaches the disk, or between that and the news of it.
   * @type {MembershipEnvironment['remember']}
   */
  remember(memory, onSaved) {
    const { machine, coordinator, sim } = this;
    const write = () => {
      if (sim.scheduler.nowMs < machine.diskHungUntilMs) return coordinator.after(100, write);
      machine.disk = memory;
      coordinator.after(sim.random.delayMs(1) + (machine.diskDelayMs ?? 0), onSaved);
    };
    coordinator.after(sim.random.delayMs(1) + (machine.diskDelayMs ?? 0), write);
  }

  shardsRanAtMs() {
    let stalledMs = 0;
    for (const { thread } of this.shards) stalledMs = Math.max(stalledMs, thread.pausedMs);
    return this.now() - stalledMs;
  }

  diskBusySinceMs = () => this.shards[0].diskBusySinceMs;
  countRecords = () => this.shards.reduce((sum, { memory }) => sum + countOwnedRecords(memory), 0);

  /** @type {MembershipEnvironment['setLease']} */
  setLease(endsAtMs) {
    const { since } = this.membership.node.ownSeat;
    this.leaseEndsAtMs.set(since, Math.max(endsAtMs, this.leaseEndsAtMs.get(since) ?? 0));
    this.board.endsAtMs = endsAtMs;
    this.sim.checker.isDue = true;
  }

  loseLocks() {
    this.sim.trace(this, 'loses its locks');
    this.board.endLockEpoch();
    for (const application of this.applications) application.post((session) => session.checkLocks());
  }

  /** @type {MembershipEnvironment['install']} */
  install(roster, view) {
    this.sim.checker.onCommit(view);
    const given = this.sim.skipsColdStart ? { ...roster, hasNoClients: true } : roster;
    for (const shard of this.shards) shard.post(() => shard.install(given, view));
  }

  /** @type {MembershipEnvironment['fail']} */
  fail(error) {
    this.failure = error;
    this.board.stop();
    this.sim.onFailure(this, error);
  }
}
