import assert from 'node:assert/strict';
import { RecordDatabase } from '../../../dist/api/database.js';
import { REPLICATED_PREFIX } from '../../../dist/api/replication.js';
import { Client } from '../../../dist/net/client/client.js';
import { Dialer } from '../../../dist/net/client/dialer.js';
import { textOf } from '../checker.js';
import { Thread } from '../scheduler.js';
import { backendOf, sweepRequests } from './gateway.js';
import { DATABASE } from './history.js';
import { dial } from './sockets.js';
import { task, Timer } from './timers.js';

/** @import { EventLoop } from '../../../dist/net/client/event-loop.js' */

/** After a pause, a client's timers have run by then. About a volatile lock, it first asks the gateway for 300 ms. */
const catchingUpMs = ({ isReplicated }) => (isReplicated ? 2 : 450);
const NO_POLLER = { begin() {} };

/** An application's calls through the public interface, each one passed by the history. Keys and values are text. */
class User {
  /** @type {{ replicated?: import('../../../dist/index.js').Database, volatile?: import('../../../dist/index.js').Database }} */
  databases = {};
  isClosed = false;

  constructor(sim, name, thread) {
    this.sim = sim;
    this.name = name;
    this.thread = thread;
    this.history = sim.history;
  }

  get isGone() {
    return this.isClosed || this.thread.dead;
  }

  sleep(durationMs) {
    return new Promise((resolve) => new Timer(this.thread, durationMs, resolve));
  }

  /** Makes a call from outside the simulation, in this user's thread. */
  start(call) {
    const outcome = this.sleep(0).then(() => call(this));
    outcome.catch(() => {});
    return outcome;
  }

  #open(name) {
    const record = this.history.record(name);
    return { record, database: record.isReplicated ? this.databases.replicated : this.databases.volatile };
  }

  async lock(name, options = {}) {
    const { history } = this;
    const { record, database } = this.#open(name);
    const handle = await database.fetchLocked(name, options);
    const holder = Object.assign(history.onGrant(this, record, handle), this.detailsOfHolder());
    const write = (value, unlocks, action) => {
      holder.isUnlocking ||= unlocks;
      return history.write(record, value, holder, action);
    };
    return {
      handle,
      value: textOf(handle.value),
      store: (value) => write(value, false, () => (value === undefined ? handle.delete() : handle.store(value))),
      storeUnlock: (value) =>
        write(value, true, () => (value === undefined ? handle.deleteUnlock() : handle.storeUnlock(value))),
      async unlock() {
        holder.isUnlocking = true;
        await handle.unlock();
      },
    };
  }

  detailsOfHolder() {
    return {};
  }

  /** `undefined` deletes. */
  async put(name, value, options = {}) {
    const { record, database } = this.#open(name);
    await this.history.write(record, value, undefined, () =>
      value === undefined ? database.delete(name, options) : database.store(name, value, options),
    );
  }

  async swap(name, value, options = {}) {
    const { record, database } = this.#open(name);
    let result;
    const replaced = await this.history.write(record, value, undefined, async () => {
      result = textOf(await database.call(name, 'swap', value, options));
    });
    this.history.expectSame(record, result, replaced);
    return result;
  }

  async fetch(name, options = {}) {
    const { record, database } = this.#open(name);
    const observe = this.history.observer(record);
    const value = textOf(await database.fetch(name, options));
    observe(value);
    return value;
  }

  /** Goes on until it fails. */
  async watch(name, onValue) {
    const { record, database } = this.#open(name);
    const observe = this.history.observer(record);
    for await (const bytes of database.watch(name)) {
      observe(textOf(bytes));
      onValue(textOf(bytes));
    }
  }

  async traverse() {
    const records = [...this.history.records.values()].filter(({ isReplicated }) => isReplicated);
    const observers = records.map((record) => this.history.observer(record));
    const found = new Map();
    for await (const [key, value] of this.databases.replicated.traverse()) found.set(textOf(key), textOf(value));
    records.forEach(({ name }, i) => observers[i](found.get(name)));
  }
}

/** A thread in a node's process. Its locks end with the node's. */
export class EmbeddedUser extends User {
  constructor(run) {
    const application = run.startApplication();
    super(run.sim, `${run.name}/${application.session.id}`, application.thread);
    this.run = run;
    this.application = application;
    sweepRequests(application);
    const open = (name) => new RecordDatabase(DATABASE, backendOf(application, name));
    this.databases = { replicated: open(REPLICATED_PREFIX + DATABASE), volatile: open(DATABASE) };
  }

  get isGone() {
    return this.thread.dead || this.application.session.hasEnded;
  }

  detailsOfHolder() {
    return { lockEpoch: this.run.board.lockEpoch };
  }

  isRunningWith({ lockEpoch }) {
    return this.run.isServing && this.run.board.lockEpoch === lockEpoch;
  }

  expectToHear() {}
}

/**
 * The real client, in a process with a clock of its own.
 * @implements {EventLoop}
 */
export class RemoteUser extends User {
  connections = new Set();
  /** The gateways' ends of all the connections that it has had. */
  servers = [];
  /** Until then it reaches no gateway. */
  silentUntilMs = 0;
  /** It has left a connection whose gateway may still act on its requests. */
  hasHalfOpenConnection = false;
  messageCount = 0;
  client = undefined;

  constructor(sim, name) {
    const [rate, startMs] = [sim.random.between(0.98, 1.02), sim.random.between(0, 1e6)];
    super(sim, name, new Thread(sim, () => startMs + sim.scheduler.nowMs * rate));
  }

  now = () => this.thread.now();
  after = (delayMs, action) => new Timer(this.thread, delayMs, action).cancel;
  soon = (action) => this.thread.after(0, task(this.thread, action));
  random = () => this.sim.random.next();
  createPoller = () => NO_POLLER;

  /** `nodes` are the names of the gateways that it is given, in order. */
  async connect(nodes, routes) {
    const { sim } = this;
    sim.hasRoutedClients ||= routes;
    const urls = nodes.map((node) => `ws://${sim.machines.get(node).gatewayAddress}`);
    const dialFromHere = (url, signal, wishes) => dial(this, url, signal, wishes);
    const dialer = new Dialer(urls, dialFromHere, this);
    const first = await dialer.persist(new AbortController().signal, () => false);
    const settings = { loop: this, dial: dialFromHere, dialer, routes, reconnectTimeoutMs: 5000, warn() {} };
    this.client = new Client(first, settings);
    const replicated = await this.client.attach(DATABASE, { replicated: true });
    this.databases = { replicated, volatile: await this.client.attach(DATABASE) };
    return this;
  }

  close() {
    this.sim.trace(this, 'closes');
    this.isClosed = true;
    // The application is done with its locks.
    for (const { holders } of this.history.records.values())
      for (const holder of holders) holder.isUnlocking ||= holder.user === this;
    return this.client.close();
  }

  kill() {
    this.sim.trace(this, 'is killed');
    this.thread.dead = true;
    for (const connection of this.connections) connection.terminate();
  }

  freeze(durationMs) {
    this.sim.trace(this, `is frozen for ${Math.round(durationMs)} ms`);
    this.thread.pause(durationMs);
  }

  silence(durationMs) {
    this.sim.trace(this, `reaches no gateway for ${Math.round(durationMs)} ms`);
    this.silentUntilMs = Math.max(this.silentUntilMs, this.sim.scheduler.nowMs + durationMs);
  }

  /** Whether the owner has a hold of this client on the record. */
  hasHoldOn(record) {
    const hold = this.history.ownerOf(record)?.hold;
    return hold !== undefined && this.servers.some(({ records }) => records.holdClient === hold.client);
  }

  isRunningWith({ record }) {
    return this.thread.resumesAtMs === 0 || this.sim.scheduler.nowMs > this.thread.resumesAtMs + catchingUpMs(record);
  }

  /** Its lock was taken while it was frozen, and it must find that out once it runs. */
  expectToHear(holder) {
    const check = () => {
      if (this.thread.dead || holder.isUnlocking || holder.handle.signal.aborted) return;
      assert.ok(
        !this.isRunningWith(holder),
        `${this.name} never hears that it lost ${holder.record.name} (invariant H4)`,
      );
      this.sim.scheduler.at(this.thread.resumesAtMs + catchingUpMs(holder.record) + 1, check);
    };
    holder.record.holders.delete(holder);
    check();
  }
}
