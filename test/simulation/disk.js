import assert from 'node:assert/strict';
import { MainzError } from '../../dist/api/errors.js';
import { nameOf, packFields, unpackFields } from '../../dist/api/operations.js';
import { bareHead, nextHead } from '../../dist/engine/persistent/history.js';
import { NO_STAMP } from '../../dist/engine/persistent/store.js';

/** @import { LoggedStore } from '../../dist/engine/persistent/store.js' */
/** @import { NodeRun } from './node-run.js' */

// Small, so that a few missed commits come from the log, and a few more need a whole copy.
const LOG_ENTRIES_MAX = 3;
const BOUNDS = { pageBytes: 1, patchBytes: 1000 };
const NO_COPY = { head: bareHead(NO_STAMP), entries: new Map(), log: [], logStart: 0 };

const bytesOf = (key) => Buffer.from(key, 'latin1');

/** Returns the keys. */
function change(entries, changes) {
  const fields = unpackFields(changes);
  const keys = [];
  for (let i = 0; i < fields.length; i += 2) {
    if (fields[i] === undefined) continue;
    keys.push(nameOf(fields[i]));
    if (fields[i + 1] === undefined) entries.delete(keys.at(-1));
    else entries.set(keys.at(-1), fields[i + 1]);
  }
  return keys;
}

/**
 * A machine's persistent databases, all in `machine.copies`, which `structuredClone` can snapshot. Writes take time,
 * and one that a crash interrupts is done whole or not at all. The machine's `diskDelayMs` is added to each, none ends
 * before its `diskHungUntilMs`, and with `isDiskFull` those that need room fail.
 * @implements {LoggedStore}
 */
export class SimulatedStore {
  missing = [];
  bounds = BOUNDS;
  #run;
  #disk;

  /** @param {NodeRun} run */
  constructor(run) {
    this.#run = run;
    this.runId = run.number;
    run.machine.copies ??= {
      ...{ syncedIn: 0, isBehind: false, stamps: new Map(), files: new Map(), setAside: [] },
      notes: { acknowledged: new Map(), syncedIn: new Map() },
    };
    this.#disk = run.machine.copies;
    this.stamps = this.#disk.stamps;
    this.notes = { ...this.#disk.notes, save: () => {} };
  }

  get syncedIn() {
    return this.#disk.syncedIn;
  }

  get isBehind() {
    return this.#disk.isBehind;
  }

  /** As a real store, it may notice a full disk only when it writes. */
  isTight = false;

  #copy(name) {
    return this.#disk.files.get(name) ?? NO_COPY;
  }

  /** @type {LoggedStore['read']} */
  read(name, key) {
    return this.#copy(name).entries.get(nameOf(key));
  }

  /**
   * One entry a page. The cursor is a mark and the entry's key.
   * @type {LoggedStore['page']}
   */
  page(name, cursor) {
    const { entries } = this.#copy(name);
    const [key, next] = [...entries.keys()].filter((each) => each >= nameOf(cursor).slice(1)).sort();
    return {
      entries: packFields(key === undefined ? [] : [bytesOf(key), entries.get(key)]),
      next: next === undefined ? undefined : bytesOf(`>${next}`),
    };
  }

  async pageForPeer(name, cursor) {
    this.#run.sim.hasMicrotasks = true;
    return this.page(name, cursor);
  }

  /** @type {LoggedStore['headOf']} */
  headOf(name) {
    return this.#copy(name).head;
  }

  usedBytes(name) {
    return [...this.#copy(name).entries.values()].reduce((sum, value) => sum + value.length, 0);
  }

  /**
   * One entry of the log at a time.
   * @type {LoggedStore['keysAfter']}
   */
  keysAfter(name, sequence) {
    const { log, logStart, head } = this.#copy(name);
    if (sequence < logStart || sequence > head.stamp.sequence) return undefined;
    const { keys, through } = log.find((entry) => entry.through > sequence) ?? { keys: [], through: sequence };
    return { keys: keys.map(bytesOf), through };
  }

  #wait(extraMs = 0) {
    const { sim, shards } = this.#run;
    return new Promise((resolve) =>
      shards[0].thread.after(sim.random.delayMs(1) + extraMs, () => {
        resolve();
        sim.hasMicrotasks = true;
      }),
    );
  }

  async #write(needsRoom, write) {
    const { sim, machine } = this.#run;
    await this.#wait(machine.diskDelayMs);
    while (sim.scheduler.nowMs < machine.diskHungUntilMs) await this.#wait(100);
    this.isTight = machine.isDiskFull === true;
    // Protocol 1.0 has no answer to a full disk but to stop the node.
    const mayFail = this.#run.shards[0].routes.roster.protocolMinor > 0;
    if (needsRoom && this.isTight && mayFail) throw new MainzError('FULL', 'the disk is full');
    const result = write();
    await this.#wait();
    return result;
  }

  /** A stamp names one content, on every disk and for ever. */
  #install(name, copy) {
    const { sim } = this.#run;
    const { generation, sequence, commits, runId } = copy.head.stamp;
    const id = `${name} ${generation} ${sequence} ${commits} ${runId}`;
    const content = JSON.stringify([...copy.entries].map(([key, value]) => [key, nameOf(value)]).sort());
    if (!sim.hasWrongFrames)
      assert.equal(content, sim.contents.get(id) ?? content, `two copies differ at the commit ${id} (invariant C5)`);
    sim.contents.set(id, content);
    this.#disk.files.set(name, copy);
    this.stamps.set(name, copy.head.stamp);
  }

  /** @type {LoggedStore['apply']} */
  apply(name, stamp, changes) {
    return this.patch(name, nextHead(this.headOf(name), stamp), changes, false);
  }

  /** @type {LoggedStore['patch']} */
  patch(name, head, changes, isRewind) {
    const stores = unpackFields(changes).some((field, i) => i % 2 === 1 && field !== undefined);
    return this.#write(stores, () => {
      const before = this.#copy(name);
      const entries = new Map(before.entries);
      const entry = { keys: change(entries, changes), through: head.stamp.sequence };
      const log = isRewind ? [entry] : [...before.log, entry];
      const logStart = isRewind || log.length > LOG_ENTRIES_MAX ? log.shift().through : before.logStart;
      this.#install(name, { head, entries, log, logStart });
    });
  }

  /** @type {LoggedStore['startDraft']} */
  async startDraft(name) {
    const entries = await this.#write(true, () => new Map());
    return {
      write: (changes) => this.#write(true, () => change(entries, changes)),
      finish: (head, keepsOld) =>
        this.#write(true, () => {
          if (keepsOld) this.#disk.setAside.push(this.#copy(name));
          this.#install(name, { head, entries, log: [], logStart: head.stamp.sequence });
          return keepsOld ? 'set-aside' : undefined;
        }),
      discard: async () => entries.size,
    };
  }

  /**
   * The manifest mostly finds room even on a full disk.
   * @type {LoggedStore['markSynced']}
   */
  markSynced(generation) {
    return this.#write(generation % 3 === 0, () =>
      Object.assign(this.#disk, { syncedIn: generation, isBehind: false }),
    );
  }

  markBehind() {
    return this.#write(false, () => {
      this.#disk.isBehind = true;
    });
  }

  async room() {
    await this.#wait();
    this.isTight = this.#run.machine.isDiskFull === true;
    return { freeBytes: this.isTight ? 0 : 2 ** 30, reserveBytes: 1000, reusableBytes: 0 };
  }
}
