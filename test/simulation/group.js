import assert from 'node:assert/strict';
import { Operation, textField, textOf } from '../../dist/api/operations.js';

const [GROUPS, NAME, NOTHING] = [[8, 8], textField('g'), new Uint8Array()];

/** One group that everyone joins and leaves. All that any member sees must fit one history. */
export class CheckedGroup {
  /** What came after each change, as the first member to get that far saw it. */
  #next = new Map();
  #lists = new Map();
  #joiners = new Map();
  #count = 0;

  /** Resolves, once it has joined, with its changes so far and a function that ends the membership. */
  async join({ application, session }) {
    const name = `member ${++this.#count}`;
    const holder = await session.lock(GROUPS, textField(name), {});
    const { run } = application;
    const joiner = { application, holder, since: run.shards[0].routes.since, changes: [] };
    this.#joiners.set(btoa(name), joiner);
    const perform = async (operation, value) => session.perform(GROUPS, '', operation, NAME, value, {}, holder);
    const receive = async () => {
      const json = await perform(Operation.groupChanges, textField(joiner.changes.length));
      for (const change of JSON.parse(textOf(json))) this.#check(joiner, change);
    };
    const drop = async () => {
      joiner.hasEnded = true;
      if (holder.lost === undefined && holder.slot !== 0) await holder.unlock();
    };
    try {
      await perform(Operation.groupJoin, textField(name));
      await receive();
    } catch (error) {
      await drop();
      throw error;
    }
    const following = (async () => {
      while (!joiner.isOut) await receive();
    })().catch((error) => (error.name === 'MainzError' ? drop().catch(() => {}) : Promise.reject(error)));
    run.sim.spawn(() => following);
    const leave = async () => {
      joiner.hasAskedToLeave = true;
      await perform(Operation.groupLeave, NOTHING);
      await following;
    };
    return { changes: joiner.changes, end: (politely) => (politely ? leave().finally(drop) : drop()) };
  }

  async members({ session }) {
    return JSON.parse(textOf(await session.perform(GROUPS, '', Operation.groupMembers, NAME, NOTHING, {})));
  }

  #check(joiner, { kind, member, elders }) {
    const label = `${kind} ${atob(member.data)}`;
    const last = joiner.changes.at(-1);
    const before = elders?.map(({ id }) => id) ?? joiner.members;
    assert.equal(before.includes(member.id), kind !== 'joined', `${label} does not fit the members`);
    joiner.members = kind === 'joined' ? [...before, member.id] : before.filter((id) => id !== member.id);
    joiner.changes.push(label);
    if (last !== undefined) assert.equal(settle(this.#next, last, label), label, 'members saw two orders of changes');
    assert.deepEqual(settle(this.#lists, label, joiner.members), joiner.members, 'members saw two lists');
    const subject = this.#joiners.get(member.data);
    const { run, thread } = subject.application;
    if (kind !== 'joined') subject.isOut ||= subject === joiner;
    if (kind === 'left') assert.ok(subject.hasAskedToLeave, 'a failure passed for a leave');
    if (kind === 'failed') assert.ok(subject.hasEnded || thread.dead || subject.holder.lost, 'a live member failed');
    if (kind === 'nodeDown')
      assert.ok(
        !run.isServing || run.membership.node.ownSeat.since !== subject.since,
        'a node is down within its lease',
      );
  }
}

function settle(map, key, value) {
  if (!map.has(key)) map.set(key, value);
  return map.get(key);
}
