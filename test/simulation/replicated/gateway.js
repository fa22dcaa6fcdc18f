import { clusterStatus, isCaughtUp } from '../../../dist/engine/cluster/status.js';
import { Access } from '../../../dist/net/gateway/access.js';
import { GatewayService } from '../../../dist/net/gateway/service.js';
import { Draining } from '../../../dist/workers/coordinator/draining.js';
import { GatewayMaps } from '../../../dist/workers/coordinator/gateway-map.js';
import { databaseId } from '../../../dist/workers/session/database-id.js';
import { task, Timer } from './timers.js';

/** @import { NodeBackend, RecordBackend } from '../../../dist/api/backend.js' */

const DRAIN_MS = 1500;
const SWEEP_MS = 250;
const CLIENTS_MAX = 1000;
const ACCESS = new Access({});
/** A node with all the descriptors that it wants. */
const ROOM = /** @type {never} */ ({ refusalAt: () => undefined });

const ids = new Map();

export function idOf(name) {
  if (!ids.has(name)) ids.set(name, databaseId(name));
  return ids.get(name);
}

/** @returns {RecordBackend} */
export function backendOf({ session }, name) {
  const id = idOf(name);
  return {
    lock: (key, options) => session.lock(id, key, options),
    fetch: (key, options) => session.fetch(id, key, options),
    put: (key, value, options) => session.put(id, key, value, options),
    perform: (operation, key, value, options, holder) =>
      session.perform(id, name, operation, key, value, options, holder),
    subscribe: (topic, key, subscriber) => session.subscribe(id, topic, key, subscriber),
  };
}

/** As a session's real thread does, so that a call which was given up ends even if its shard never answers. */
export function sweepRequests({ session: { requests }, thread }) {
  let sweeper;
  const sweep = () => {
    sweeper = requests.sweep() ? new Timer(thread, SWEEP_MS, sweep) : undefined;
  };
  requests.onCancel = () => {
    sweeper ??= new Timer(thread, SWEEP_MS, sweep);
  };
}

/**
 * One shard's part of the gateway: the real service over a session, in the shard's thread.
 * @implements {NodeBackend}
 */
class GatewayPart {
  connections = new Set();
  /** Undefined while it does not listen. */
  service = undefined;
  onEvent = undefined;

  constructor(run, shard) {
    this.run = run;
    this.index = shard.index;
    this.thread = shard.thread;
    this.application = run.startApplication(shard.thread);
    this.application.goDirect([shard]);
    sweepRequests(this.application);
    this.post(() => {
      this.service = new GatewayService(ACCESS, this, CLIENTS_MAX, new Int32Array(1), ROOM);
    });
  }

  post(action) {
    this.thread.post(task(this.thread, action));
  }

  async close() {
    const { service, application } = this;
    await service.close();
    this.service = undefined;
    for (const connection of this.connections) connection.gatewaySocket().close(0, '');
    await application.session.close();
    application.detach();
  }

  database = (name) => backendOf(this.application, name);
  status = async () => /** @type {never} */ (clusterStatus(this.run.membership));
  observe = () => Promise.reject(new Error('not simulated'));
  administer = () => Promise.reject(new Error('not simulated'));
  leaseEndsAtMs = () => this.run.board.endsAtMs;
  orphanHolds = (client) => this.application.session.orphanHolds(client);
  isReady = () => this.run.board.runs() && isCaughtUp(this.run.membership);
  expectMore() {}
}

/** A node's gateway, with the coordinator's part in maps and draining. */
export class SimulatedGateway {
  /** @type {'serving' | 'draining' | 'leaving'} */
  stage = 'serving';
  #drainedCounts = new Map();

  constructor(run) {
    const { node } = run.membership;
    const shards = /** @type {never} */ ({ tellAll: (message) => this.#tellAll(message) });
    this.run = run;
    this.parts = run.shards.map((shard) => new GatewayPart(run, shard));
    this.draining = new Draining(node, shards, run.machine.gatewayAddress, DRAIN_MS);
    this.maps = new GatewayMaps(node, shards);
  }

  #tellAll({ kind, map, order, number }) {
    const onDrained = () => this.run.coordinator.post(() => this.#onDrained(number));
    for (const part of this.parts) {
      if (kind === 'map') part.post(() => part.service?.setMap({ ...map, shard: part.index }));
      else part.post(() => part.service?.setDrain(order, onDrained));
    }
  }

  #onDrained(number) {
    const count = (this.#drainedCounts.get(number) ?? 0) + 1;
    this.#drainedCounts.set(number, count);
    if (count < this.parts.length) return;
    this.draining.onDrained(number);
    this.review();
  }

  leave() {
    if (this.stage === 'serving') this.stage = 'draining';
    this.review();
  }

  review() {
    const { draining, stage, run } = this;
    const { membership } = run;
    draining.review(stage !== 'serving');
    membership.setDraining(draining.isUnderWay || (stage !== 'serving' && !membership.handover.wantsToLeave));
    // Only routed clients ask for maps, and making them takes time.
    if (run.sim.hasRoutedClients) this.maps.review();
    if (stage !== 'draining' || draining.isUnderWay) return;
    this.stage = 'leaving';
    let openCount = this.parts.length;
    const onClosed = () => --openCount === 0 && this.#closeSessions();
    for (const part of this.parts)
      part.post(() => run.sim.spawn(() => part.close().then(() => run.coordinator.post(onClosed))));
  }

  #closeSessions() {
    const { applications, membership, sim } = this.run;
    for (const each of applications) each.post((session) => sim.spawn(() => session.close().then(() => each.detach())));
    membership.leave();
  }

  /** The process has ended. Its clients hear of it, unless the machine has lost power. */
  end() {
    if (this.run.machine.hasLostPower) return;
    for (const { connections } of this.parts) for (const connection of connections) connection.hangUp();
  }
}
