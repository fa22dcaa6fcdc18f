import assert from 'node:assert/strict';
import { Key } from '../../dist/engine/store/key.js';
import { Lock, Slot } from '../../dist/engine/store/layout.js';

export const DATABASE = /** @type {const} */ ([6, 7]);

const decoder = new TextDecoder();
export const textOf = (bytes) => (bytes === undefined ? undefined : decoder.decode(bytes.slice()));

/** What should be true of one record. */
class Model {
  value = undefined;
  /** Its newest copy went with a lost node, so it may fall back (invariant R7). */
  mayFallBack = false;
  fence = 0n;
  holder = undefined;
  writes = new Set();
  reads = new Set();

  constructor(name) {
    this.name = name;
    this.bytes = new TextEncoder().encode(name);
    this.key = new Key(1, 2).compose(DATABASE, this.bytes);
  }

  become(value) {
    this.value = value;
    for (const read of this.reads) read.allowed.add(value);
  }
}

/** Checks the invariants of docs/internals/invariants.md, on the tables after each step and on what applications see. */
export class Checker {
  isDue = false;
  models = new Map();
  latestView = undefined;
  /** Whether links between healthy nodes may fail, so that one of them has to be banned. */
  allowsBlame = true;
  #views = new Map();

  constructor(sim) {
    this.sim = sim;
  }

  model(name) {
    if (!this.models.has(name)) this.models.set(name, new Model(name));
    return this.models.get(name);
  }

  copyOn(run, { key }) {
    const shard = run.shards[key.partition % run.shards.length];
    const { table } = shard;
    const slot = table.find(key);
    if (slot === 0 || !table.hasCopy(slot)) return undefined;
    const rsn = (BigInt(table.index[slot + Slot.rsnGeneration]) << 32n) + BigInt(table.index[slot + Slot.rsnCount]);
    return { run, shard, table, slot, rsn, isOwned: table.isOwned(slot) };
  }

  checkTables() {
    this.isDue = false;
    const serving = this.sim.liveRuns().filter((run) => run.isServing);
    for (const model of this.models.values()) {
      const copies = serving.map((run) => this.copyOn(run, model)).filter(Boolean);
      for (const { run, table, slot } of copies) {
        const isStale = table.has(slot, Lock.borrowed) && textOf(table.storedValue(slot).toBytes()) !== model.value;
        if (isStale) assert.fail(`${run.name} may read an old copy of ${model.name} (invariant R5)`);
      }
      const owner = copies.find((copy) => copy.isOwned);
      if (owner === undefined) continue;
      for (const other of copies) {
        if (other === owner) continue;
        if (other.isOwned) assert.fail(`${owner.run.name} and ${other.run.name} both own ${model.name} (invariant R1)`);
        if (other.rsn >= owner.rsn) assert.fail(`the owner of ${model.name} lacks the highest RSN (invariant R1)`);
      }
      const value = textOf(owner.table.storedValue(owner.slot).toBytes());
      if (model.mayFallBack) model.become(value);
      model.mayFallBack = false;
      if (value !== model.value)
        assert.fail(
          `${owner.run.name} owns ${model.name} with ${value} in place of ${model.value} (invariants R5 to R7)`,
        );
    }
  }

  /** These runs, or one shard of one, lose their records. A node that has handed them over loses none. */
  onLoss(lost, onlyShard) {
    const others = this.sim.liveRuns().filter((run) => !lost.includes(run) && this.#hasSeat(run));
    for (const model of this.models.values()) {
      // A call whose effect is lost with the node that ran it may run again.
      for (const write of model.writes)
        if (write.run === undefined && lost.includes(write.ranOn)) write.applied = false;
      const best = (runs) => runs.map((run) => this.copyOn(run, model)).filter(Boolean);
      const kept = best(others).reduce((highest, { rsn }) => (rsn > highest ? rsn : highest), 0n);
      const goes = ({ rsn, shard }) => rsn > kept && (onlyShard ?? shard) === shard;
      if (!best(lost).some(goes)) continue;
      model.mayFallBack = true;
      for (const read of model.reads) read.allowsAny = true;
    }
  }

  onSick({ name, machine }) {
    assert.ok(machine.hasAiled, `${name} takes itself out, though it is well (invariant B3)`);
  }

  #hasSeat(run) {
    const seat = this.latestView?.nodes.find(({ name }) => name === run.name)?.seat;
    return seat?.incarnation === run.sender.incarnation && seat.since === run.membership.node.ownSeat.since;
  }

  onCommit(view) {
    const known = this.#views.get(view.generation);
    if (known !== undefined) return known === view || assert.deepEqual(view, known, 'one view for each generation');
    this.#views.set(view.generation, view);
    if (view.generation < this.latestView?.generation) return;
    const before = this.latestView;
    this.latestView = view;
    const seatsOf = (each) => (each?.nodes ?? []).filter(({ seat }) => seat !== null).map(({ seat }) => seat);
    const dropped = seatsOf(before).filter(
      (seat) => !seatsOf(view).some((kept) => kept.since === seat.since && kept.incarnation === seat.incarnation),
    );
    const lost = [];
    for (const { incarnation, since } of dropped) {
      const run = this.sim.runs.get(incarnation);
      if (run.coordinator.dead || run.handedOverSeats.has(since)) continue;
      assert.ok(!run.isServing, `${run.name} is excluded while its lease runs (invariant C2)`);
      assert.ok(
        !(run.now() < run.leaseEndsAtMs.get(since)),
        `${run.name} is excluded while a client trusts its lease (invariant C2)`,
      );
      lost.push(run);
    }
    this.onLoss(lost);
    const blamed = view.nodes.find(({ ban }) => ban?.hard);
    assert.ok(
      this.allowsBlame || blamed === undefined,
      `${blamed?.name} is blamed, though every link works (invariant B3)`,
    );
    if (this.sim.lock?.keepsGeneration === false) this.#allowOldRecords(seatsOf(before), seatsOf(view), view);
  }

  /** Under a mutex helper, a node that was cut off and takes over alone keeps its old records, as the guarantees say. */
  #allowOldRecords(seatsBefore, seats, { generation }) {
    const isBack = ({ since }) => since < generation;
    if (
      seats.some((seat) =>
        seatsBefore.some(({ incarnation, since }) => incarnation === seat.incarnation && since === seat.since),
      )
    )
      return;
    for (const { incarnation } of seats.filter(isBack)) {
      for (const model of this.models.values()) {
        if (this.copyOn(this.sim.runs.get(incarnation), model) === undefined) continue;
        model.mayFallBack = true;
        for (const read of model.reads) read.allowsAny = true;
      }
    }
  }

  /** Whether views of two foundings have been committed. */
  get wasFoundedTwice() {
    return new Set([...this.#views.values()].map(({ lineage }) => lineage)).size > 1;
  }

  /** Every write to a table, by a thread or by its shard, passes through `#onWrite`. */
  watchApplication({ run, session }) {
    session.channels.forEach(({ table }, i) => {
      const tryStore = table.tryStore.bind(table);
      table.tryStore = (slot, spares, value, length) =>
        tryStore(slot, spares, value, length) && this.#onWrite(run.shards[i], slot, textOf(value));
    });
  }

  watchShard(shard) {
    const { records } = shard.core;
    const store = records.store.bind(records);
    records.store = (slot, value) => {
      const text = textOf(value.toBytes());
      // A record that has only just been promoted or created must be seen before it is overwritten.
      this.checkTables();
      return store(slot, value) && this.#onWrite(shard, slot, text);
    };
    // One session may have two deletions of a record under way, by a lock that it lost and by its next one.
    const openSession = shard.core.openSession.bind(shard.core);
    shard.core.openSession = (...details) => {
      openSession(...details);
      const server = shard.core.sessions.at(-1);
      const write = server.write.bind(server);
      server.write = (frame) => {
        shard.writerLockEpoch = frame.c;
        return write(frame);
      };
    };
  }

  #onWrite({ run, table, writerLockEpoch }, slot, value) {
    const key = table.keyOf(slot).toBytes();
    if (key[0] !== DATABASE[0] || key[4] !== DATABASE[1]) return true;
    const model = this.model(textOf(key.subarray(8)));
    this.sim.trace(run, `writes ${value} to ${model.name}`);
    assert.ok(run.board.runs(), `${run.name} writes ${model.name} without a lease (invariant C1)`);
    const holder = table.holderOf(slot);
    const isThis = (write) =>
      (write.run ?? run) === run &&
      write.value === value &&
      !write.applied &&
      (value !== undefined || (write.holder?.sessionId ?? 0) === holder) &&
      (value !== undefined || write.holder === undefined || write.holder.lockEpoch === writerLockEpoch);
    const write = [...model.writes].find(isThis);
    assert.ok(write, `${value} is written to ${model.name} twice, or unasked`);
    if (write.holder !== undefined)
      assert.equal(write.holder, model.holder, `a lost lock writes to ${model.name} (invariant R4)`);
    else this.#expectNoHolder(model);
    Object.assign(write, { applied: true, ranOn: run, replaced: model.value });
    model.become(value);
    return true;
  }

  #expectNoHolder({ holder, name }) {
    if (holder === undefined || holder.isUnlocking || holder.application.thread.dead) return;
    const { run } = holder.application;
    assert.ok(!run.isServing || run.board.lockEpoch !== holder.lockEpoch, `two holders of ${name} (invariant R2)`);
  }

  onGrant(application, model, grant) {
    this.checkTables();
    const { run, session } = application;
    const fence = (BigInt(grant.fenceGeneration) << 32n) + BigInt(grant.fenceCount);
    this.sim.trace(run, `locks ${model.name} with fence ${grant.fenceGeneration}.${grant.fenceCount}`);
    assert.ok(run.isServing, `${run.name} grants ${model.name} without a lease (invariant C1)`);
    this.#expectNoHolder(model);
    assert.ok(fence > model.fence, `the fence of ${model.name} does not rise (invariant R3)`);
    assert.equal(textOf(grant.value), model.value, `${model.name} is granted with an old value (invariant R5)`);
    model.fence = fence;
    model.holder = { application, sessionId: session.id, lockEpoch: run.board.lockEpoch, isUnlocking: false };
    return model.holder;
  }

  /** A write that succeeds has been applied once, and one that fails has not. `holder` is absent for a plain store. */
  async write({ run }, model, value, holder, action) {
    const write = { run, value, holder, applied: false };
    model.writes.add(write);
    // Deletions by one node cannot be told apart, so any of them may stand for this one.
    const takeOutcome = (applied) => {
      const isAlike = (other) =>
        other.run === run && other.value === value && other.holder === holder && other.applied === applied;
      const twin = write.applied === applied ? write : [...model.writes].find(isAlike);
      assert.ok(
        twin,
        `${value} was ${applied ? 'not written to' : 'refused but written to'} ${model.name} (invariant B5)`,
      );
      twin.applied = write.applied;
      model.writes.delete(write);
    };
    try {
      await action();
    } catch (error) {
      if (error.code === 'ERR_ASSERTION') throw error;
      takeOutcome(false);
      throw error;
    }
    takeOutcome(true);
  }

  /** A call that swaps the value runs once, on any node, and answers with what it replaced. */
  async call(model, value, action) {
    const write = { value, applied: false };
    model.writes.add(write);
    try {
      const replaced = textOf(await action());
      assert.ok(write.ranOn !== undefined, `the call with ${value} never ran`);
      assert.equal(replaced, write.replaced);
    } catch (error) {
      if (error.outcomeUnknown) throw error;
      if (error.code !== 'ERR_ASSERTION')
        assert.ok(!write.applied, `the call with ${value} was refused but ran (invariant B5)`);
      model.writes.delete(write);
      throw error;
    }
    model.writes.delete(write);
  }

  /** A traversal lists every record that exists all the while. */
  async traversal(action) {
    const reads = new Map(
      [...this.models.values()].map((model) => [
        model,
        { allowed: new Set([model.value]), allowsAny: model.mayFallBack },
      ]),
    );
    for (const [model, read] of reads) model.reads.add(read);
    const names = await action().finally(() => reads.forEach((read, model) => model.reads.delete(read)));
    for (const [{ name }, { allowed, allowsAny }] of reads) {
      assert.ok(names.includes(name) || allowed.has(undefined) || allowsAny, `a traversal misses ${name}`);
    }
  }

  /** A read returns a value that the record had at some moment during the read. */
  async read(model, action) {
    const read = { allowed: new Set([model.value]), allowsAny: model.mayFallBack };
    model.reads.add(read);
    try {
      const value = textOf(await action());
      assert.ok(
        read.allowsAny || read.allowed.has(value),
        `a read of ${model.name} gives ${value}, not ${[...read.allowed]} (invariant R5)`,
      );
      return value;
    } finally {
      model.reads.delete(read);
    }
  }
}
