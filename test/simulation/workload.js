import assert from 'node:assert/strict';
import { RECALLED } from '../../dist/api/errors.js';
import { CheckedGroup } from './group.js';
import { Ledger } from './ledger.js';
import { ExclusiveFile } from './open-file.js';

const KEYS = ['a', 'b', 'c'];
/** What a caller can get while nodes fail and fill up. */
const EXPECTED = new Set(['BUSY', 'LOCK_LOST', 'UNAVAILABLE', 'FULL', 'CONDITION_FAILED', 'TIMEOUT', 'gave up']);

/** Calls besides locks, stores and reads. Each run draws on a few kinds. */
const EXTRAS = {
  async readOften(workload, client, key) {
    for (let i = 0; i < 4; i++) await client.fetch(key);
  },
  swap: (workload, client, key) =>
    client.swap(
      key,
      workload.value() ?? workload.value() ?? `w${workload.sim.random.next()}`,
      workload.options(client),
    ),
  traverse: (workload, client) => client.traverse(),
  broadcast: (workload, client) => client.broadcast(),
  commit: ({ ledger, usesLedger }, client) => usesLedger && ledger.append(client),
  async openFile({ file, sim: { random } }, client) {
    const close = await file.open(client);
    await client.application.sleep(random.chance(0.3) ? random.between(0, 2000) : random.delayMs(1));
    await close?.(random.chance(0.5));
  },
};

/** Random calls on a few keys, in bursts, so that they collide with each other and with whatever caused the burst. */
export class Workload {
  isOver = false;
  /** Of the calls in a run that uses groups. */
  groupShare = 0.4;
  /** Applications that are in the middle of a burst, with how many of their tasks are. */
  busy = new Map();
  #valueCount = 0;

  constructor(sim, usesGroups) {
    this.sim = sim;
    this.clients = new WeakMap();
    this.ledger = new Ledger();
    this.file = new ExclusiveFile();
    // Without a recorded generation, a stale node can take the lock over alone, as the guarantees say.
    this.usesLedger = sim.durable && (sim.lock?.keepsGeneration ?? true);
    this.extras = Object.keys(EXTRAS).filter(() => sim.random.chance(0.4));
    // As with the ledger, a stale node that takes over alone starts a history of its own.
    if (usesGroups && (sim.lock?.keepsGeneration ?? true)) this.group = new CheckedGroup();
  }

  burst() {
    const { sim } = this;
    if (this.isOver) return;
    for (const run of sim.liveRuns()) {
      if (!sim.random.chance(0.7)) continue;
      const clients = (this.clients.get(run) ?? []).filter(({ application }) => !application.thread.dead);
      if (clients.length < 2) {
        clients.push(sim.client(run.name));
        if (sim.random.chance(0.5)) clients.at(-1).application.goDirect();
      }
      this.clients.set(run, clients);
      const client = sim.random.pick(clients);
      if ((this.busy.get(client) ?? 0) < 3) sim.spawn(() => this.#task(client));
    }
  }

  get isIdle() {
    return [...this.busy].every(([client, count]) => count === 0 || client.application.thread.dead);
  }

  async #task(client) {
    const { random } = this.sim;
    this.busy.set(client, (this.busy.get(client) ?? 0) + 1);
    for (let count = 1 + random.below(3); count > 0; count--) {
      await client.application.sleep(random.delayMs(0.5));
      await this.#call(client, random.pick(KEYS)).catch((error) => {
        if (!EXPECTED.has(error.code)) throw error;
      });
    }
    this.busy.set(client, this.busy.get(client) - 1);
  }

  value() {
    const { random } = this.sim;
    if (random.chance(0.25)) return undefined;
    return `v${++this.#valueCount}`.padEnd(random.chance(0.15) ? 400 : 0, '.');
  }

  options({ application }) {
    const { random } = this.sim;
    if (random.chance(0.2)) return { timeoutMs: 0 };
    if (random.chance(0.85)) return {};
    const controller = new AbortController();
    const reason = random.chance(0.5) ? RECALLED : { code: 'gave up' };
    application.thread.after(random.delayMs(1), () => controller.abort(reason));
    return { signal: controller.signal };
  }

  async #call(client, key) {
    const { random } = this.sim;
    if (this.group !== undefined && random.chance(this.groupShare)) return this.#visitGroup(client);
    if (this.extras.length > 0 && random.chance(0.45)) return EXTRAS[random.pick(this.extras)](this, client, key);
    const choice = random.next();
    if (choice < 0.25) return client.fetch(key);
    if (choice < 0.45) return client.put(key, this.value(), this.options(client));
    const record = await client.lock(key, this.options(client));
    try {
      await client.application.sleep(random.chance(0.08) ? random.between(0, 2000) : random.delayMs(0.5));
      if (random.chance(0.2)) await client.fetch(random.pick(KEYS));
      if (random.chance(0.3)) await record.store(this.value());
    } finally {
      await (random.chance(0.7) ? record.storeUnlock(this.value()) : record.unlock());
    }
  }

  async #visitGroup(client) {
    const { random } = this.sim;
    if (random.chance(0.2)) return this.group.members(client);
    const { end } = await this.group.join(client);
    await client.application.sleep(random.chance(0.5) ? random.between(0, 3000) : random.delayMs(1));
    await end(random.chance(0.7));
  }

  /** Every node must be able to take and read every record at once, and deleting them must leave nothing behind. */
  async demandProgress() {
    const { sim } = this;
    // Calls that their callers gave up may still be on their way.
    await sim.runFor(this.extras.includes('swap') ? 300 : 0);
    for (const { name } of sim.liveRuns()) {
      const client = sim.client(name);
      if (this.extras.includes('commit') && this.usesLedger) await sim.finish(this.ledger.append(client));
      if (
        this.extras.includes('openFile') &&
        [...sim.machines.values()].every(({ memoryBytes }) => memoryBytes > 1000)
      ) {
        await sim.runFor(300);
        const close = await sim.finish(this.file.open(client));
        assert.ok(close, 'an open has outlived its holder');
        await sim.finish(close(true));
      }
      if (this.group !== undefined) {
        await sim.runFor(300);
        assert.deepEqual(await sim.finish(this.group.members(client)), [], 'a member has outlived its holder');
      }
      for (const key of KEYS) {
        await sim.finish(client.fetch(key));
        await sim.finish(client.put(key, undefined, { timeoutMs: 0 }));
      }
    }
    // Vacuuming takes a few seconds of simulated time, so only some runs wait for it.
    if (!sim.random.chance(0.15)) return;
    const isEmpty = () => sim.liveRuns().every(({ shards }) => shards.every(({ table }) => table.entryCount === 0));
    await sim.runUntil('the tables to be empty', isEmpty);
  }
}
