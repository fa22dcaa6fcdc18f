import assert from 'node:assert/strict';
import { Checker } from './checker.js';
import { Client } from './client.js';
import { SimulatedLock } from './cluster-lock.js';
import { Network } from './network.js';
import { NodeRun } from './node-run.js';
import { Random, Scheduler } from './scheduler.js';

/** Sooner and more often than real links, so that a wrong ban would come before the stuck node is out. */
const SILENT_LINK_MS = 2400;
const SILENT_LINK_REPEAT_MS = 200;

const microtasksDone = () => new Promise((resolve) => process.nextTick(resolve));

/** A whole cluster in one thread, on simulated time. The seed decides everything. */
export class Simulation {
  scheduler = new Scheduler();
  machines = new Map();
  /** Every run there has been, by incarnation. */
  runs = new Map();
  hasMicrotasks = false;
  /** The thread that ran last, to which the microtasks belong. */
  thread = undefined;
  expectsFailures = false;
  hasLostDisk = false;
  hasWrongFrames = false;
  /** No client can hold a lock yet, so the nodes need not wait for one. */
  skipsColdStart = false;
  /** What each stamp names, on any disk. */
  contents = new Map();
  /** @type {(view: import('../../dist/engine/cluster/view.js').View) => void} */
  onProposal = () => {};
  #failure = undefined;

  /**
   * @param {number} seed
   * @param {object} [options]
   * @param {number} [options.nodeCount]
   * @param {boolean} [options.durable]
   * @param {{ delayMs: number, keepsGeneration: boolean }} [options.lock]
   * @param {boolean} [options.verbose]
   * @param {(name: string) => object} [options.machine] What a machine has in place of the defaults.
   */
  constructor(seed, { nodeCount = 3, durable = true, lock, verbose = false, machine = () => ({}) } = {}) {
    this.random = new Random(seed);
    this.durable = durable;
    this.verbose = verbose;
    this.network = new Network(this);
    this.checker = new Checker(this);
    this.lock = lock && new SimulatedLock(this, lock);
    const founders = Array.from({ length: nodeCount }, (_, i) => `n${i}`);
    for (const name of founders) this.addMachine(name, { founders, joining: false }, machine(name));
  }

  addMachine(name, options, overrides) {
    const { random } = this;
    // Without disks, fences rest on calendars that are right.
    const skewMs = this.durable ? 200 : 10;
    const clock = { rate: random.between(0.98, 1.02), calendarSkewMs: random.between(-skewMs, skewMs) };
    const machine = { name, options, ...clock, shardCount: 1 + random.below(2), memoryBytes: 4096, ...overrides };
    this.machines.set(name, machine);
    return machine;
  }

  start(name) {
    const machine = this.machines.get(name);
    const run = new NodeRun(this, machine, this.runs.size + 1);
    this.trace(run, 'starts');
    machine.run = run;
    this.runs.set(run.sender.incarnation, run);
    for (const shard of run.shards) this.checker.watchShard(shard);
    // As the transport does for a joining node, until the cluster knows it.
    const introduce = () => {
      if (run.membership.node.listing === undefined)
        run.membership.introduceTo(this.random.pick([...this.machines.keys()].filter((other) => other !== name)));
      run.coordinator.after(200, introduce);
    };
    if (machine.options.joining) run.coordinator.after(100, introduce);
    return run;
  }

  run(name) {
    return this.machines.get(name).run;
  }

  liveRuns() {
    const runs = [];
    for (const { run } of this.machines.values()) if (run !== undefined) runs.push(run);
    return runs;
  }

  client(name) {
    return new Client(this.run(name).startApplication());
  }

  pause(name, durationMs) {
    this.trace(this.run(name), `is paused for ${Math.round(durationMs)} ms`);
    for (const thread of this.run(name).threads) thread.pause(durationMs);
  }

  /** As its links fall silent, the other nodes' shards complain of it again and again. */
  stickShard(name, durationMs) {
    const run = this.run(name);
    const shard = this.random.pick(run.shards);
    this.trace(run, `has a stuck shard for ${Math.round(durationMs)} ms`);
    run.machine.hasAiled = true;
    shard.thread.pause(durationMs);
    const complain = () => {
      if (shard.thread.dead || shard.thread.pausedMs === 0) return;
      const pipe = [...this.network.pipes].find(({ target, isBroken }) => target === shard && !isBroken);
      if (pipe !== undefined) this.network.breakLink(pipe);
      this.scheduler.after(SILENT_LINK_REPEAT_MS, complain);
    };
    this.scheduler.after(SILENT_LINK_MS, complain);
  }

  hangDisk(name, durationMs) {
    const machine = this.machines.get(name);
    this.trace(machine, `has a hung disk for ${Math.round(durationMs)} ms`);
    Object.assign(machine, { diskHungUntilMs: this.scheduler.nowMs + durationMs, hasAiled: true });
  }

  /** Each write takes this long twice: before it is on the disk, and after. */
  slowDisk(name, diskDelayMs) {
    this.trace({ name }, `has syncs of ${Math.round(diskDelayMs)} ms`);
    Object.assign(this.machines.get(name), { diskDelayMs });
  }

  /** Ends the node, and gives it an empty disk. As the runbook says, it then starts with --no-founding. */
  replaceDisk(name, founding = false) {
    const machine = this.machines.get(name);
    machine.run?.end();
    this.trace(machine, 'loses its disk');
    Object.assign(machine, { disk: undefined, copies: undefined, options: { ...machine.options, founding } });
    this.hasLostDisk = true;
  }

  cut(from, to, bothWays = true) {
    this.trace({ name: from }, `is cut off from ${to}${bothWays ? '' : ', one way'}`);
    this.network.cuts.add(`${from}>${to}`);
    if (bothWays) this.network.cuts.add(`${to}>${from}`);
  }

  isolate(name) {
    for (const other of this.machines.keys()) if (other !== name) this.cut(name, other);
  }

  mend() {
    this.trace({ name: 'the network' }, 'is mended');
    this.network.cuts.clear();
  }

  administer(name, command) {
    const run = this.run(name);
    this.trace(run, `is told ${JSON.stringify(command)}`);
    return new Promise((resolve) =>
      run.coordinator.post(() => {
        const settle = (error) => {
          resolve(error);
          this.hasMicrotasks = true;
        };
        try {
          run.membership.administer(command, settle);
        } catch (error) {
          if (error.name !== 'MainzError') throw error;
          settle(error);
        }
      }),
    );
  }

  onFailure(run, error) {
    this.trace(run, `fails: ${error.message}`);
    // A mutex helper cannot tell a cut-off founder that another came first. The operator does as the error says.
    if (
      /founded separately/.test(error.message) &&
      this.lock?.keepsGeneration === false &&
      this.checker.wasFoundedTwice
    ) {
      const wipe = () => {
        run.end();
        Object.assign(run.machine, { disk: undefined, copies: undefined });
      };
      this.scheduler.after(0, wipe);
      return;
    }
    // The service manager starts it again.
    if (/gives the cluster lock up/.test(error.message)) {
      this.scheduler.after(0, () => run.end());
      return;
    }
    if (!/has been removed/.test(error.message) && !this.expectsFailures) this.#failure ??= error;
    run.machine.isRetired = true;
    this.scheduler.after(0, () => run.end());
  }

  /** Runs an async function beside the simulation. If it throws, so does the simulation. */
  spawn(task) {
    task().catch((error) => {
      this.#failure ??= error;
    });
    this.hasMicrotasks = true;
  }

  /** Returns whether `isDone` came true in time. */
  async runFor(durationMs, isDone = () => false) {
    const { scheduler, checker } = this;
    const limitMs = scheduler.nowMs + durationMs;
    this.hasMicrotasks = true;
    do {
      if (this.hasMicrotasks) await microtasksDone();
      this.hasMicrotasks = false;
      if (this.#failure !== undefined) throw this.#failure;
      if (checker.isDue) checker.checkTables();
      if (isDone()) return true;
    } while (scheduler.step(limitMs));
    return false;
  }

  async runUntil(what, isDone, limitMs = 20_000) {
    assert.ok(await this.runFor(limitMs, isDone), `gave up waiting for ${what}`);
  }

  /** Runs until the promise has settled, and returns its outcome. */
  async finish(promise, limitMs) {
    let isSettled = false;
    const settle = () => {
      isSettled = true;
    };
    promise.then(settle, settle);
    await this.runUntil('a call to end', () => isSettled, limitMs);
    return promise;
  }

  /** Whether exactly these nodes are serving in one recovered generation. */
  isSettled(names) {
    const view = this.checker.latestView;
    const isReady = (run) =>
      run?.isServing && run.membership.node.committed === view && run.membership.progress.finished;
    return (
      names.every((name) => isReady(this.run(name))) && view.nodes.filter(({ seat }) => seat).length === names.length
    );
  }

  settle(names = [...this.machines.keys()], limitMs) {
    return this.runUntil(`${names} to settle`, () => this.isSettled(names), limitMs);
  }

  async startAll() {
    for (const name of this.machines.keys()) this.start(name);
    await this.settle();
    return this;
  }

  trace({ name }, what) {
    if (this.verbose) console.log(`${this.scheduler.nowMs.toFixed(2).padStart(10)} ${name} ${what}`);
  }
}
