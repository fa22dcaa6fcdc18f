import assert from 'node:assert/strict';
import { successionOf } from '../../../dist/engine/records/homes.js';
import { Peer } from '../../../dist/engine/wire/peer-frames.js';
import { ALL } from '../views.js';

const FIVE = ['n0', 'n1', 'n2', 'n3', 'n4'];
const LONG_LEASE = { leaseMs: 60_000 };
const large = (text) => text.padEnd(400, '.');

/** A new key whose homes are these nodes, in this order. So its backups are the first of them besides its owner. */
export function keyAt(sim, names) {
  const { nodes } = sim.checker.latestView;
  const wanted = String(names.map((name) => nodes.find((node) => node.name === name).id));
  const { records } = sim.history;
  for (let number = 0; ; number++) {
    const name = `k${number}`;
    if (records.has(name)) continue;
    if (String(successionOf({ members: nodes }, sim.history.record(name).key.partition)) === wanted) return name;
    records.delete(name);
  }
}

export const lock = (sim, user, key, options) => sim.call(user, () => user.lock(key, options));
export const fetch = (sim, user, key) => sim.call(user, () => user.fetch(key));

/** Starts a wait for the lock. `record` is set once it is granted. */
export function wait(user, key, options) {
  const waiter = { record: undefined };
  user.sim.spawn(async () => {
    waiter.record = await user.start(() => user.lock(key, options));
  });
  return waiter;
}

async function untilGranted(sim, waiter) {
  await sim.runUntil('the lock to be granted', () => waiter.record !== undefined);
  return waiter.record;
}

async function restart(sim, ...names) {
  for (const name of names) sim.kill(name);
  await sim.runFor(1);
  for (const name of names) sim.start(name);
}

async function lose(sim, ...names) {
  for (const name of names) sim.kill(name);
  await sim.poll('new backups', () => sim.margin > 0);
}

async function outliveEveryCopy(sim, victims) {
  const key = keyAt(sim, ALL);
  const [holder, other] = [await sim.connect('n0'), await sim.connect('n2')];
  const first = await lock(sim, holder, key, LONG_LEASE);
  holder.silence(20_000);
  sim.history.mayLoseStores = true;
  await restart(sim, ...victims);
  await sim.settle();
  await lock(sim, other, key);
  assert.equal(first.handle.signal.reason.code, 'LOCK_LOST');
}

/**
 * The ways in which a design with backups goes wrong. Each is a story on a whole cluster of `nodeCount` nodes, which the
 * history checks throughout.
 */
export const TRAPS = {
  storesUnderOneLock: {
    title: 'of two copies from under one lock, the one with the later store wins',
    async script(sim) {
      const key = keyAt(sim, ALL);
      await lose(sim, 'n1');
      const client = await sim.connect('n0');
      const record = await lock(sim, client, key);
      await sim.call(client, () => record.store('old'));
      sim.start('n1');
      await sim.untilWhole();
      await sim.call(client, () => record.storeUnlock('new'));
      // No recovery ends until n0 is the home again, and n0 hears of the older copy first.
      const holdReportsOf = (name) => {
        sim.network.holds = (frame, pipe) => frame.type === Peer.report && pipe.source.run.name === name;
      };
      holdReportsOf('n2');
      await restart(sim, 'n0');
      await sim.runUntil('n0 to be back', () => sim.run('n0').membership.node.ownSeat.since > 0);
      holdReportsOf('n1');
      await sim.runFor(200);
      sim.network.holds = undefined;
      assert.equal(await fetch(sim, client, key), 'new');
    },
  },

  promotion: {
    title: "a lock keeps its fence through its owner's loss, and the next fence is higher",
    async script(sim) {
      const key = keyAt(sim, ALL);
      const [holder, other] = [await sim.connect('n0'), await sim.connect('n2')];
      const record = await lock(sim, holder, key);
      const { fence } = record.handle;
      const waiter = wait(other, key);
      await lose(sim, 'n0');
      await sim.runFor(5000);
      assert.equal(record.handle.fence, fence);
      await sim.call(holder, () => record.storeUnlock('kept'));
      const next = await untilGranted(sim, waiter);
      assert.deepEqual([next.value, next.handle.fence > fence], ['kept', true]);
    },
  },

  expiry: {
    title: 'a hold that has run out does not come back with its backup',
    async script(sim) {
      const key = keyAt(sim, ALL);
      const [late, second, third] = [await sim.connect('n0'), await sim.connect('n0'), await sim.connect('n2')];
      const expired = await lock(sim, late, key, { leaseMs: 600 });
      late.freeze(3500);
      const record = await lock(sim, second, key);
      const waiter = wait(third, key);
      await lose(sim, 'n0');
      await assert.rejects(
        sim.call(late, () => expired.store('late')),
        { code: 'LOCK_LOST' },
      );
      await sim.call(second, () => record.storeUnlock('second'));
      assert.equal((await untilGranted(sim, waiter)).value, 'second');
    },
  },

  coldStart: {
    title: 'after the loss of all nodes, a silent holder has given up before the next grant',
    script: (sim) => outliveEveryCopy(sim, ALL),
  },

  tooManyLosses: {
    title: 'after the loss of an owner with its backup, a silent holder has given up before the next grant',
    async script(sim) {
      await outliveEveryCopy(sim, ['n0', 'n1']);
      assert.ok(sim.hasLoggedLoss);
    },
  },

  oneSidedReset: {
    title: 'a lock outlives a connection whose end only the gateway sees',
    async script(sim) {
      const key = keyAt(sim, ALL);
      const [holder, other] = [await sim.connect('n0'), await sim.connect('n1')];
      const record = await lock(sim, holder, key);
      const waiter = wait(other, key);
      for (const connection of holder.connections) connection.reset({ tellsClient: false });
      await sim.runFor(5000);
      await sim.call(holder, () => record.storeUnlock('kept'));
      assert.equal((await untilGranted(sim, waiter)).value, 'kept');
    },
  },

  fullBackup: {
    title: 'a full backup refuses a store, keeps what it has, and is purged with the tombstones',
    machine: (name) => (name === 'n1' ? { memoryBytes: 1000, shardCount: 1 } : {}),
    async script(sim) {
      const keys = [0, 1, 2].map(() => keyAt(sim, ALL));
      const client = await sim.connect('n0');
      for (const key of keys) await sim.call(client, () => client.put(key, 'small'));
      const stored = [];
      for (const key of keys) {
        const refuse = (error) => (error.code === 'FULL' ? 'small' : Promise.reject(error));
        stored.push(await sim.call(client, () => client.put(key, large(key)).then(() => large(key), refuse)));
      }
      // Long enough for vacuuming to look for room.
      await sim.runFor(3000);
      await restart(sim, 'n0');
      for (const [i, key] of keys.entries()) assert.equal(await fetch(sim, client, key), stored[i]);
      assert.deepEqual([stored[0], stored[2]], [large(keys[0]), 'small']);
      const user = sim.embed('n2');
      for (const key of keys) await sim.call(user, () => user.put(key, undefined));
      const isEmpty = ({ shards }) => shards.every(({ table }) => table.entryCount === 0);
      await sim.poll('the tables to be empty', () => sim.liveRuns().every(isEmpty));
    },
  },

  secondLoss: {
    title: 'a record that nobody uses outlives two losses, and two more once it has new backups',
    nodeCount: 5,
    async script(sim) {
      const key = keyAt(sim, FIVE);
      const user = sim.embed('n0');
      await sim.call(user, () => user.put(key, 'kept'));
      await lose(sim, 'n0', 'n1');
      await restart(sim, 'n2', 'n3');
      await sim.settle(['n2', 'n3', 'n4']);
      assert.equal(await fetch(sim, sim.embed('n4'), key), 'kept');
      assert.ok(!sim.hasLoggedLoss);
    },
  },

  migration: {
    title: 'the hold at a former backup loses to that of a later owner',
    async script(sim) {
      const key = keyAt(sim, ALL);
      await lose(sim, 'n1');
      const first = await sim.connect('n0');
      const old = await lock(sim, first, key, { leaseMs: 600 });
      sim.start('n1');
      await sim.untilWhole();
      await sim.call(first, () => old.storeUnlock('first'));
      const second = await sim.connect('n1');
      const record = await lock(sim, second, key);
      const waiter = wait(first, key);
      await lose(sim, 'n1');
      await sim.runFor(1000);
      await sim.call(second, () => record.storeUnlock('second'));
      assert.equal((await untilGranted(sim, waiter)).value, 'second');
    },
  },

  firstRelease: {
    title: 'attach names a node of the first release, and works once that is upgraded',
    machine: (name) => (name === 'n2' ? { protocolMinor: 0 } : {}),
    start: (sim) => sim.startAll(),
    async script(sim) {
      const use = async () => {
        const client = await sim.connect('n0');
        await sim.call(client, () => client.put('k', 'stored'));
        return fetch(sim, client, 'k');
      };
      const refusal = await use().catch((error) => (error.name === 'MainzError' ? error : Promise.reject(error)));
      assert.match(refusal.message, /upgrade or remove node \d \(n2\)$/);
      sim.leave('n2');
      await sim.runUntil('n2 to leave', () => sim.run('n2') === undefined);
      sim.machines.get('n2').protocolMinor = undefined;
      sim.start('n2');
      await sim.untilWhole();
      assert.equal(await use(), 'stored');
    },
  },
};
