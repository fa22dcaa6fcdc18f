import assert from 'node:assert/strict';
import { TRUST_MS } from '../../../dist/api/replication.js';

const GAVE_UP = { code: 'gave up' };
const TASKS_MAX = 3;
/** What anybody can get when no promise holds. */
const FAILURES = new Set(['LOCK_LOST', 'UNAVAILABLE', 'CLOSED']);

/** Calls besides locks, stores and reads. Each run draws on a few kinds. */
const EXTRAS = {
  async readOften(workload, user, key) {
    for (let i = 0; i < 4; i++) await user.fetch(key);
  },
  swap: (workload, user, key, options) => user.swap(key, workload.newValue(), options),
  traverse: (workload, user) => user.traverse(),
  watch: (workload, user, key) => workload.watch(user, key),
  async useVolatile({ sim: { random } }, user, key, options) {
    const record = await user.lock('volatile', options);
    await user.sleep(random.chance(0.2) ? random.between(0, 2000) : random.delayMs(1));
    await record.storeUnlock('v');
  },
};

/** Random calls by clients and embedded threads on a few keys, in bursts. It judges every failure. */
export class Workload {
  isOver = false;
  /** The faults go beyond what clients are promised to ride out (invariant H3). */
  mayFail = false;
  hasSmallTables = false;
  clients = [];
  #embedded = new WeakMap();
  #taskCounts = new Map();
  #watches = [];
  #valueCount = 0;

  constructor(sim) {
    const { random } = sim;
    this.sim = sim;
    // Each set has other homes and shards.
    const suffix = random.below(1000);
    this.keys = ['a', 'b', 'c', 'd'].slice(0, 2 + random.below(3)).map((key) => key + suffix);
    for (const key of this.keys) sim.history.record(key);
    this.extras = Object.keys(EXTRAS).filter(() => random.chance(0.4));
    this.embeddedShare = random.pick([0, 0.2, 0.6]);
    this.routedShare = random.pick([0, 0, 0.5, 1]);
  }

  addClient() {
    const { sim } = this;
    const { random, names } = sim;
    const client = sim.newClient();
    const first = random.below(names.length);
    const nodes = [...names.slice(first), ...names.slice(0, first)];
    this.#spawn(client, async () => {
      await client.sleep(0);
      const attach = async () => this.clients.push(await client.connect(nodes, random.chance(this.routedShare)));
      await this.#judge(client, {}, attach);
    });
  }

  get liveClients() {
    return this.clients.filter(({ isGone }) => !isGone);
  }

  get isIdle() {
    return [...this.#taskCounts].every(([user, count]) => count === 0 || user.thread.dead);
  }

  burst() {
    const { sim } = this;
    if (this.isOver) return;
    const users = this.liveClients.filter(() => sim.random.chance(0.8));
    for (const run of sim.liveRuns()) {
      if (!sim.random.chance(this.embeddedShare) || run.gateway.stage !== 'serving') continue;
      if (this.#embedded.get(run)?.isGone !== false) this.#embedded.set(run, sim.embed(run.name));
      users.push(this.#embedded.get(run));
    }
    for (const user of users)
      if ((this.#taskCounts.get(user) ?? 0) < TASKS_MAX) this.#spawn(user, () => this.#task(user));
  }

  /** A lock that is sure to be held when the next fault comes, with a rival that asks for it some time later. */
  contest() {
    const { random } = this.sim;
    const [key, durationMs] = [random.pick(this.keys), random.between(0, 4500)];
    const start = (delayMs, call) => {
      const user = random.pick(this.liveClients);
      if (user === undefined) return;
      this.#spawn(user, () => user.sleep(delayMs).then(() => user.isGone || this.#judge(user, {}, () => call(user))));
    };
    start(0, async (user) => {
      const record = await user.lock(key);
      await user.sleep(durationMs);
      await record.storeUnlock(this.newValue());
    });
    start(random.between(0, durationMs), (user) => user.put(key, this.newValue()));
  }

  #spawn(user, task) {
    const count = (change) => this.#taskCounts.set(user, (this.#taskCounts.get(user) ?? 0) + change);
    count(1);
    this.sim.spawn(() => task().then(() => count(-1)));
  }

  async #task(user) {
    const { random } = this.sim;
    for (let count = 1 + random.below(3); count > 0; count--) {
      await user.sleep(random.delayMs(0.5));
      if (user.isGone) return;
      const options = this.#options(user);
      const extra = random.chance(0.4) ? random.pick(this.extras) : undefined;
      const call = () =>
        extra === undefined ? this.#call(user, options) : EXTRAS[extra](this, user, random.pick(this.keys), options);
      await this.#judge(user, { ...options, isVolatile: extra === 'useVolatile' }, call);
    }
  }

  async #judge(user, terms, call) {
    const startedAtMs = this.sim.scheduler.nowMs;
    try {
      await call();
    } catch (error) {
      if (error !== GAVE_UP && error.name !== 'MainzError') throw error;
      this.sim.trace(user, `gets ${error.code}: ${error.message}`);
      if (!this.#isAllowed(user, terms, startedAtMs, error))
        assert.fail(`a call of ${user.name} fails with ${error.code}: ${error.message} (invariant H3)`);
    }
  }

  #isAllowed(user, { timeoutMs, signal, leaseMs, isVolatile }, startedAtMs, error) {
    const { code, outcomeUnknown } = error;
    const wasFrozen = user.thread.resumesAtMs > startedAtMs;
    const isPromised = !(this.mayFail || isVolatile || leaseMs < TRUST_MS || wasFrozen || user.run !== undefined);
    if (isPromised && outcomeUnknown && !user.isClosed) return false;
    if (code === 'FULL') return this.hasSmallTables;
    if (code === 'BUSY') return timeoutMs === 0;
    if (code === 'TIMEOUT' || error === GAVE_UP) return timeoutMs !== undefined || signal !== undefined;
    // A wait that times out says so if it had found no node to wait at.
    if (code === 'UNAVAILABLE' && timeoutMs !== undefined) return true;
    return FAILURES.has(code) && (!isPromised || user.isClosed);
  }

  newValue() {
    return `v${++this.#valueCount}`.padEnd(this.sim.random.chance(this.hasSmallTables ? 0.4 : 0.05) ? 400 : 0, '.');
  }

  #valueOrDeletion() {
    return this.sim.random.chance(0.2) ? undefined : this.newValue();
  }

  #options(user) {
    const { random } = this.sim;
    const leaseMs = random.pick([undefined, undefined, undefined, TRUST_MS, TRUST_MS, TRUST_MS, 600]);
    const choice = random.next();
    if (choice < 0.7) return { leaseMs };
    if (choice < 0.8) return { leaseMs, timeoutMs: 0 };
    const waitMs = random.chance(0.5) ? random.delayMs(2) : random.between(0, 1500);
    if (choice < 0.9) return { leaseMs, timeoutMs: Math.ceil(waitMs) };
    const controller = new AbortController();
    void user.sleep(waitMs).then(() => controller.abort(GAVE_UP));
    return { leaseMs, signal: controller.signal };
  }

  async #call(user, options) {
    const { random } = this.sim;
    const key = random.pick(this.keys);
    const choice = random.next();
    if (choice < 0.2) return user.fetch(key);
    if (choice < 0.45) return user.put(key, this.#valueOrDeletion(), options);
    const record = await user.lock(key, options);
    try {
      if (random.chance(0.3)) await record.store(this.#valueOrDeletion());
      // A long hold outlasts the next fault, and the longest outlasts the client's trust too.
      if (!this.isOver && random.chance(0.15)) await user.sleep(random.between(0, random.chance(0.3) ? 6000 : 2000));
      else await user.sleep(random.delayMs(0.5));
      record.handle.signal.throwIfAborted();
      if (random.chance(0.3)) await record.store(this.#valueOrDeletion());
    } finally {
      await (random.chance(0.7) ? record.storeUnlock(this.#valueOrDeletion()) : record.unlock());
    }
  }

  watch(user, key) {
    if (this.#watches.length === 2) return;
    const watch = { user, key, hasEnded: false, value: null };
    const follow = () => user.watch(key, (value) => Object.assign(watch, { value }));
    this.#watches.push(watch);
    this.sim.spawn(() => this.#judge(user, {}, follow).then(() => Object.assign(watch, { hasEnded: true })));
  }

  /** In a whole cluster, the watches catch up, each record has its last value and can be locked, and deletions leave nothing. */
  async demandProgress() {
    const { sim } = this;
    const { history, random } = sim;
    const isCurrent = ({ user, key, hasEnded, value }) =>
      hasEnded || user.isGone || history.mayLoseStores || value === history.record(key).value;
    await sim.poll('the watches to catch up', () => this.#watches.every(isCurrent), 5000);
    const user = sim.embed(random.pick(sim.names));
    for (const key of this.keys) {
      await sim.call(user, () => user.fetch(key));
      await sim.call(user, () => user.put(key, undefined));
    }
    // Vacuuming takes a few seconds of simulated time, so only some runs wait for it.
    if (this.#watches.length > 0 || !random.chance(0.1)) return;
    await sim.call(user, () => user.put('volatile', undefined));
    const isEmpty = () => sim.liveRuns().every(({ shards }) => shards.every(({ table }) => table.entryCount === 0));
    await sim.poll('the tables to be empty', isEmpty);
  }
}
