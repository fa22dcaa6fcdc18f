import { Simulation } from '../simulation.js';
import { SimulatedGateway } from './gateway.js';
import { History } from './history.js';
import { onSimulatedTime } from './timers.js';
import { EmbeddedUser, RemoteUser } from './users.js';

const GATEWAY_PORT = 4380;

/** A simulated cluster with gateways and clients, for replicated databases. */
export class ReplicatedCluster extends Simulation {
  history = new History(this);
  hasRoutedClients = false;
  #clientCount = 0;

  get names() {
    return [...this.machines.keys()];
  }

  get backupCount() {
    return this.machines.size >= 5 ? 2 : 1;
  }

  start(name) {
    const machine = this.machines.get(name);
    Object.assign(machine, { gatewayAddress: `${name}:${GATEWAY_PORT}`, hasLostPower: false });
    const run = super.start(name);
    run.gateway = new SimulatedGateway(run);
    for (const shard of run.shards) this.history.watchShard(shard);
    return run;
  }

  runFor(durationMs, isDone) {
    return onSimulatedTime(this, () => super.runFor(durationMs, isDone));
  }

  /** As `runUntil`, for a condition that is too dear to test after each event. */
  async poll(what, isDone, limitMs = 40_000) {
    for (const endsAtMs = this.scheduler.nowMs + limitMs; !isDone(); await this.runFor(this.random.between(0, 40)))
      if (this.scheduler.nowMs > endsAtMs) throw new Error(`gave up waiting for ${what}`);
  }

  /** The first start need not wait for clients' locks, and that saves a third of a run. */
  async found() {
    this.skipsColdStart = true;
    for (const name of this.names) this.start(name);
    await this.untilWhole();
    this.skipsColdStart = false;
    return this;
  }

  /** How many nodes may be lost now, by the shards' own count. It is 0 while a loss has yet to be counted. */
  get margin() {
    const view = this.checker.latestView;
    let margin = view === undefined ? 0 : this.backupCount;
    for (const { name, seat } of view?.nodes ?? []) {
      const run = this.run(name);
      if (run?.membership.node.voter.accepted.generation > view.generation) return 0;
      if (seat === null) continue;
      if (run?.sender.incarnation !== seat.incarnation || !run.isServing) return 0;
      for (const { routes, core } of run.shards) {
        const { quarantine, backups } = core.records.replication;
        if (routes.generation !== view.generation || backups.refusedCount > 0) return 0;
        margin = Math.min(margin, quarantine.margin ?? 0);
      }
    }
    return margin;
  }

  /** Every node serves, every record has its backups, and locks are granted. */
  get isWhole() {
    const isSound = ({ pipes, core }) =>
      core.records.replication.quarantine.allowsGrants && pipes.every(({ isBroken }) => !isBroken);
    const isStaying = ({ gateway, shards }) => gateway.stage === 'serving' && shards.every(isSound);
    return this.isSettled(this.names) && this.margin === this.backupCount && this.liveRuns().every(isStaying);
  }

  untilWhole() {
    return this.poll('the cluster to be whole', () => this.isWhole);
  }

  get hasLoggedLoss() {
    return [...this.runs.values()].some(({ logged }) => logged.some((line) => line.startsWith('possible loss')));
  }

  embed(name) {
    return new EmbeddedUser(this.run(name));
  }

  newClient() {
    return new RemoteUser(this, `c${this.#clientCount++}`);
  }

  /** A client that tries the named gateway first. */
  connect(first, routes = false) {
    const nodes = [first, ...this.names.filter((name) => name !== first)];
    return this.call(this.newClient(), (client) => client.connect(nodes, routes));
  }

  /** Makes a call in the user's thread, and runs until it has ended. */
  call(user, call, limitMs) {
    return this.finish(user.start(call), limitMs);
  }

  kill(name, losesPower = false) {
    this.machines.get(name).hasLostPower = losesPower;
    this.run(name).end();
  }

  leave(name) {
    const run = this.run(name);
    this.trace(run, 'is asked to leave');
    run.coordinator.post(() => run.gateway.leave());
  }
}
