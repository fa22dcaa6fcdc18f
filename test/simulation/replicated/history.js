import assert from 'node:assert/strict';
import { REPLICATED_PREFIX, REPLICATION_MINOR } from '../../../dist/api/replication.js';
import { Key } from '../../../dist/engine/store/key.js';
import { textOf } from '../checker.js';
import { idOf } from './gateway.js';

export const DATABASE = 'd';
const scratchKey = new Key(1, 2);

/** What has become of one record. Of a volatile one, only the holders and fences are followed. */
class RecordHistory {
  /** Each value that it has had with all its backups, in order. Only these may be shown. */
  values = [undefined];
  /** Of the owner that was seen last. */
  generation = 0;
  fence = 0n;
  holders = new Set();
  /** Those that have not ended, or whose outcome is unknown. */
  writes = new Set();

  constructor(name, isReplicated) {
    this.name = name;
    this.isReplicated = isReplicated;
  }

  get value() {
    return this.values.at(-1);
  }

  /** It is good until the next call for any record. */
  get key() {
    return scratchKey.compose(idOf(REPLICATED_PREFIX + DATABASE), Buffer.from(this.name));
  }
}

/** Checks invariants H1 to H4 of docs/internals/invariants.md, on what the owners settle and what applications see. */
export class History {
  records = new Map();
  /** More nodes have been lost than the promise covers, so only holders and fences are checked. */
  mayLoseStores = false;
  /** A store has been undone by such a loss. */
  hasLostStore = false;

  constructor(sim) {
    this.sim = sim;
  }

  /** Keys that start with "volatile" are in the volatile database. */
  record(name) {
    if (!this.records.has(name)) this.records.set(name, new RecordHistory(name, !name.startsWith('volatile')));
    return this.records.get(name);
  }

  #isChecked(record) {
    return record.isReplicated && !this.mayLoseStores;
  }

  /** The shard that owns a replicated record under a lease, with its hold. */
  ownerOf(record) {
    const { key } = record;
    for (const run of this.sim.liveRuns()) {
      const shard = run.shards[key.partition % run.shards.length];
      const slot = shard.table.find(key);
      if (slot !== 0 && shard.table.isOwned(slot) && run.isServing)
        return { run, shard, slot, hold: shard.core.records.context.queues.peek(slot)?.owner.hold };
    }
    return undefined;
  }

  /** A value counts from when a proposal for its record ends, since the backups have it then. */
  watchShard(shard) {
    const { table, run } = shard;
    const { env } = shard.core.records.replication.backups;
    const { store, onSettled } = env;
    const note = (slot, isStore) => {
      const record = this.record(textOf(table.keyOf(slot).toBytes().subarray(8)));
      const isOld = ({ machine }) => machine.protocolMinor < REPLICATION_MINOR;
      assert.ok(!this.sim.liveRuns().some(isOld), `${record.name} is replicated beside a node that keeps no backups`);
      // An excluded owner may yet read old confirmations. The recovery has dealt with those changes.
      if (shard.routes.generation < record.generation) return;
      record.generation = shard.routes.generation;
      const value = textOf(table.storedValue(slot).toBytes());
      if (value !== record.value || (isStore && value !== undefined)) this.#become(record, value, run);
    };
    env.store = (slot, value) => {
      // A store may replace what a recovery has promoted, without waiting for new backups of that.
      note(slot, false);
      if (!store(slot, value)) return false;
      note(slot, true);
      return true;
    };
    env.onSettled = (queue, waiting) => {
      if (queue.slot !== 0) note(queue.slot, false);
      onSettled(queue, waiting);
    };
  }

  #become(record, value, where) {
    const { name, writes } = record;
    this.sim.trace(where, `settles ${name} as ${short(value)}`);
    const candidates = [...writes].filter((write) => write.value === value && !write.isApplied);
    const write =
      candidates.find(({ holder }) => holder?.fence >= record.fence) ??
      candidates.find(({ holder }) => holder === undefined) ??
      candidates[0];
    if (write === undefined) this.hasLostStore = true;
    if (this.#isChecked(record)) {
      const what = record.values.includes(value) ? 'is undone or stored twice' : 'gets a refused value';
      assert.ok(write, `${name} ${what}: ${short(value)} follows ${short(record.value)} (invariants H1 to H3)`);
      if (write.holder === undefined) this.#expectNoHolder(record);
      else assert.ok(write.holder.fence >= record.fence, `a lost lock writes to ${name} (invariant H4)`);
    }
    if (write !== undefined) Object.assign(write, { isApplied: true, replaced: record.value });
    record.values.push(value);
  }

  #expectNoHolder({ holders, name }) {
    for (const holder of holders) {
      if (holder.isUnlocking || holder.handle.signal.aborted || holder.user.thread.dead) holders.delete(holder);
      else if (holder.user.isRunningWith(holder))
        assert.fail(`${name} is taken while ${holder.user.name} trusts its lock (invariant H4)`);
      else holder.user.expectToHear(holder);
    }
  }

  onGrant(user, record, handle) {
    const { name } = record;
    const { fence } = handle;
    this.sim.trace(user, `locks ${name} with fence ${fence >> 32n}.${fence & 0xffffffffn}`);
    this.#expectNoHolder(record);
    assert.ok(fence > record.fence, `the fence of ${name} does not rise (invariant R3)`);
    if (this.#isChecked(record) && textOf(handle.value) !== record.value)
      assert.fail(`${name} is granted with ${short(textOf(handle.value))}, not ${short(record.value)} (invariant H2)`);
    record.fence = fence;
    const holder = { user, record, handle, fence, isUnlocking: false };
    record.holders.add(holder);
    return holder;
  }

  /** A write that succeeds has been applied once, and one that fails has not. Gives the value that it replaced. */
  async write(record, value, holder, action) {
    const write = { value, holder, isApplied: false, replaced: undefined };
    const from = record.values.length - 1;
    record.writes.add(write);
    try {
      await action();
    } catch (error) {
      if (error.outcomeUnknown) throw error;
      if (this.#end(record, write, false) && this.#isChecked(record))
        assert.fail(`${short(value)} was refused with ${error.code} but written to ${record.name} (invariant B5)`);
      throw error;
    }
    // A deletion that finds no value changes nothing that can be seen.
    const isApplied = this.#end(record, write, true) || (value === undefined && record.values.includes(value, from));
    if (!isApplied && this.#isChecked(record))
      assert.fail(`${short(value)} was acknowledged before ${record.name} had it with its backups (invariant H1)`);
    return write.replaced;
  }

  /** Returns whether the write was applied. Deletions cannot be told apart, so any of them may stand for this one. */
  #end({ writes }, write, shouldBeApplied) {
    writes.delete(write);
    if (write.isApplied === shouldBeApplied || write.value !== undefined) return write.isApplied;
    const twin = [...writes].find(({ value, isApplied }) => value === undefined && isApplied === shouldBeApplied);
    if (twin === undefined) return write.isApplied;
    twin.isApplied = write.isApplied;
    return shouldBeApplied;
  }

  /** Returns a function for the values that are shown from now on. Each must have been settled, in that order. */
  observer(record) {
    let from = record.values.length - 1;
    return (value) => {
      if (!this.#isChecked(record)) return;
      from = record.values.indexOf(value, from);
      if (from < 0) assert.fail(`${record.name} shows ${short(value)}, and has ${short(record.value)} (invariant H2)`);
    };
  }

  expectSame(record, shown, settled) {
    if (this.#isChecked(record) && shown !== settled)
      assert.fail(`${record.name} shows ${short(shown)} in place of ${short(settled)} (invariant H2)`);
  }
}

function short(value) {
  return value?.replace(/\.+$/, '') ?? 'no value';
}
