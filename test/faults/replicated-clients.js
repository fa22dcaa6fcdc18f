// The clients of replicated.test.js. They share a process, so the order of their grants and signals is exact.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from '../../dist/index.js';
import { Random } from '../simulation/scheduler.js';
import { balancer } from '../support/balancer.js';
import { text } from '../support/cluster.js';
import { checkReplicated } from './replicated-history.js';
import { nowMs } from './stalls.js';

const keysOf = (name, count) => Array.from({ length: count }, (_, i) => `${name} ${i}`);
const BUSY_KEYS = keysOf('busy', 6);
const CONTESTED_KEYS = keysOf('contested', 2);
/** Written once and read at the end, so only new backups carry them through the faults. */
const IDLE_KEYS = keysOf('idle', 60);
const KEPT_LOCKS_PER_CLIENT = 3;
const SLOW_MS = 3000;

export class Clients {
  #steps = [];
  #grants = [];
  #problems = [];
  #valueCount = 0;
  #isStopped = false;
  #loops = [];
  /** For each loop that waits for no long lock, when its last finished round began. */
  #progressMs = new Map();
  /** The locks that are held from the first fault to the last. */
  #kept = [];

  async start({ gateways, secret, seed }) {
    let turn = 0;
    // It checks no health, so it also sends connections to a node that is frozen or dead.
    const { address } = await balancer({ after() {} }, () => gateways[turn++ % gateways.length]);
    const ways = { plain: [gateways], routed: [gateways, true], balanced: [address] };
    const clients = await Promise.all(
      Object.entries(ways).map(async ([who, [urls, route]]) => {
        const connection = await connect(urls, { secret, route });
        return { who, db: await connection.attach('faults', { replicated: true }) };
      }),
    );
    this.clients = clients;
    await Promise.all(IDLE_KEYS.map((key, i) => this.#swap(clients[i % clients.length], key)));
    for (const [i, client] of clients.entries()) {
      const other = clients[(i + 1) % clients.length];
      const random = new Random(seed + i);
      const { who } = client;
      this.#repeat(`${who} cycles`, 40, () => this.#cycle(client, random.pick(BUSY_KEYS)));
      this.#repeat(`${who} calls`, 40, () => this.#swap(client, random.pick(BUSY_KEYS)));
      const values = new Map();
      this.#repeat(`${who} puts`, 40, () => this.#put(client, other, `${who} ${random.below(6)}`, values, random));
      const contest = () => this.#cycle(client, random.pick(CONTESTED_KEYS), random.between(200, 3000), other);
      this.#repeat(`${who} long locks`, 10, contest, false);
      for (const key of keysOf(`kept by ${who}`, KEPT_LOCKS_PER_CLIENT)) {
        const held = await this.#lock(client, key);
        this.#kept.push({ held, other });
        this.#repeat(key, 150, () => held.record.signal.aborted || this.#storeUnder(held, other));
      }
    }
  }

  #newValue = ({ who }) => `${who}-${++this.#valueCount}`;

  #complain(text, fromMs) {
    this.#problems.push({ text, fromMs, toMs: nowMs() });
  }

  #repeat(name, pauseMs, round, showsProgress = true) {
    const loop = async () => {
      if (showsProgress) this.#progressMs.set(name, 0);
      while (!this.#isStopped) {
        const beganMs = nowMs();
        try {
          await round();
        } catch (error) {
          if (error.name !== 'MainzError') throw error;
          this.#complain(`${name}: a call failed with ${error.code}: ${error.message}`, beganMs);
        }
        if (showsProgress) this.#progressMs.set(name, beganMs);
        const tookMs = Math.round(nowMs() - beganMs);
        if (process.env.LOG && showsProgress && tookMs > SLOW_MS) console.error(`${name}: a round took ${tookMs} ms`);
        await sleep(pauseMs);
      }
    };
    this.#loops.push(loop());
  }

  async #lock({ who, db }, key) {
    const askedMs = nowMs();
    const record = await db.fetchLocked(key);
    const grant = { key, who, fence: record.fence, lastFence: record.fence, grantedMs: nowMs(), endedMs: Infinity };
    this.#grants.push(grant);
    const end = () => Object.assign(grant, { endedMs: Math.min(grant.endedMs, nowMs()), lastFence: record.fence });
    const held = { key, who, record, end, askedMs, saw: text(record.value), isDoomed: false };
    record.signal.addEventListener('abort', () => {
      end();
      if (!held.isDoomed) this.#complain(`${key}: ${who} was told: ${record.signal.reason.message}`, nowMs());
    });
    return held;
  }

  async #expect({ who, db }, key, expected, sinceMs) {
    const found = text(await db.fetch(key));
    if (found !== expected) this.#complain(`${key}: ${who} read ${found} in place of ${expected}`, sinceMs);
  }

  /** The next store would hide the loss of the last, so another client reads first. */
  async #storeUnder(held, reader) {
    await this.#expect(reader, held.key, text(held.record.value), held.storedMs ?? held.askedMs);
    held.storedMs = nowMs();
    await held.record.store(this.#newValue(held));
  }

  async #cycle(client, key, holdMs = 0, reader = undefined) {
    const held = await this.#lock(client, key);
    const { who, record, askedMs, saw } = held;
    const stored = this.#newValue(client);
    try {
      for (const endsAtMs = nowMs() + holdMs; nowMs() < endsAtMs && !this.#isStopped; await sleep(150))
        await this.#storeUnder(held, reader);
    } finally {
      held.end();
      await record.storeUnlock(stored);
    }
    this.#steps.push({ key, who, askedMs, endedMs: nowMs(), saw, stored });
  }

  async #swap(client, key) {
    const [askedMs, stored] = [nowMs(), this.#newValue(client)];
    const saw = text(await client.db.call(key, 'swap', stored));
    this.#steps.push({ key, who: client.who, askedMs, endedMs: nowMs(), saw, stored });
  }

  /** Only this client writes the key. `values` has no entry after a write that failed. */
  async #put(client, reader, key, values, random) {
    const last = values.get(key);
    if (last !== undefined) await this.#expect(reader, key, last.value, last.askedMs);
    values.delete(key);
    const next = { value: random.chance(0.3) ? undefined : this.#newValue(client), askedMs: nowMs() };
    await (next.value === undefined ? client.db.delete(key) : client.db.store(key, next.value));
    values.set(key, next);
  }

  /** The loops that have finished no round that began after this time. */
  behind(sinceMs) {
    return [...this.#progressMs].filter(([, beganMs]) => beganMs <= sinceMs).map(([name]) => name);
  }

  /** Ends the load, and reads what it left. The kept locks stay held. */
  async stop() {
    this.#isStopped = true;
    await Promise.all(this.#loops);
    const [{ who, db }] = this.clients;
    for (const key of [...BUSY_KEYS, ...CONTESTED_KEYS, ...IDLE_KEYS]) {
      const askedMs = nowMs();
      const saw = text(await db.fetch(key));
      this.#steps.push({ key, who, askedMs, endedMs: nowMs(), saw });
    }
  }

  /** From now on the kept locks may be lost. Resolves once another client has had each. */
  async takeOverKeptLocks() {
    const takeOver = async ({ held, other }) => {
      held.isDoomed = true;
      for (; ; await sleep(20)) {
        try {
          return Object.assign(await this.#lock(other, held.key), { isDoomed: true });
        } catch (error) {
          if (error.name !== 'MainzError') throw error;
        }
      }
    };
    await Promise.all(this.#kept.map(takeOver));
  }

  /** Without the last reads of `stop`, the steps cannot be checked. */
  report(hasStopped) {
    const [steps, grants] = [this.#steps, this.#grants];
    const problems = [...this.#problems, ...checkReplicated({ steps: hasStopped ? steps : [], grants })];
    return { problems, summary: `${grants.length} grants, ${this.#valueCount} stores` };
  }
}
