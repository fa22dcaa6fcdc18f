// Stories in which a mistake shows as a wrong value. They read past the checker, and judge what they get themselves.
import assert from 'node:assert/strict';
import { Peer } from '../../dist/engine/wire/peer-frames.js';
import { Mark } from '../../dist/engine/records/notes.js';
import { Lock } from '../../dist/engine/store/layout.js';
import { DATABASE, textOf } from './checker.js';

const KEYS = ['k0', 'k1', 'k2', 'k3', 'k4', 'k5'];
const ONE_SHARD = () => ({ shardCount: 1 });

const copyOf = (sim, node, key) => sim.checker.copyOn(sim.run(node), sim.checker.model(key));
const isBorrowed = (copy) => copy?.table.has(copy.slot, Lock.borrowed) === true;
const isEvicted = (copy) => copy.shard.core.records.context.isMarked(copy.slot, Mark.hollow);
const read = async ({ session }, key) => textOf(await session.fetch(DATABASE, new TextEncoder().encode(key), {}));

function expectValue(actual, expected, key) {
  assert.equal(actual, expected, `wrong value: ${key} is ${actual}, not ${expected}`);
}

async function expectRead(sim, client, key, expected) {
  expectValue(await sim.finish(read(client, key)), expected, key);
}

async function putEach(sim, client, keys, value) {
  for (const key of keys) await sim.finish(client.put(key, value));
}

/** The owner lends a record that another node keeps reading. */
async function borrow(sim, client, key) {
  for (let i = 0; i < 4; i++) await sim.finish(read(client, key));
  assert.ok(isBorrowed(copyOf(sim, client.application.run.name, key)));
}

/** Fills a node's table until its stale copies have to give way. */
async function crowd(sim, client) {
  const { table } = client.application.run.shards[0];
  for (let i = 0; !table.isFullerThan(0.65); i++) await sim.finish(client.put(`ballast${i}`, '.'.repeat(100)));
}

const WAYS_TO_LEAVE = {
  closes: (_, run) => run.coordinator.post(() => run.membership.leave()),
  'is stopped': (sim, { name }) => sim.administer('n0', { action: 'stop', node: name }),
  'is banned': (sim, { name }) => sim.administer('n0', { action: 'ban', node: name, durationMs: 300_000 }),
  'is removed': (sim, { name }) => sim.administer('n0', { action: 'remove', node: name }),
};

const leaving = Object.entries(WAYS_TO_LEAVE).flatMap(([leaves, leave]) => [
  {
    topic: 'handover',
    name: `a node that ${leaves} hands over its newest values`,
    async script(sim, [a, b, c]) {
      await putEach(sim, a, KEYS.slice(0, 3), 'old');
      await putEach(sim, c, KEYS, 'new');
      leave(sim, sim.run('n2'));
      await sim.settle(['n0', 'n1']);
      for (const key of KEYS) await expectRead(sim, b, key, 'new');
    },
  },
  {
    topic: 'deletions',
    name: `a record that was deleted on a node that ${leaves} stays deleted`,
    async script(sim, [a, b, c]) {
      await putEach(sim, a, KEYS, 'old');
      await putEach(sim, c, KEYS, undefined);
      leave(sim, sim.run('n2'));
      await sim.settle(['n0', 'n1']);
      for (const key of KEYS) await expectRead(sim, b, key, undefined);
    },
  },
  {
    topic: 'flush',
    name: `a node that ${leaves} stays until its last record has arrived`,
    async script(sim, [a, b, c]) {
      await sim.finish(a.put('x', 'old'));
      await sim.finish(c.put('x', 'new'));
      let isUnderWay = false;
      sim.network.holds = (frame, { source }) => {
        const isHeld = frame.type === Peer.grant && source.run.name === 'n2';
        isUnderWay ||= isHeld;
        return isHeld;
      };
      leave(sim, sim.run('n2'));
      await sim.runUntil('the record to be on its way', () => isUnderWay);
      await sim.runFor(500);
      sim.network.holds = undefined;
      await sim.settle(['n0', 'n1']);
      await expectRead(sim, b, 'x', 'new');
    },
  },
]);

/** Each has a `topic`, by which a planted bug finds the stories that must catch it. */
export const STORIES = [
  ...leaving,
  {
    topic: 'loans',
    name: 'a loan outlasts its generation until the delegate has entered the next',
    options: { machine: ONE_SHARD },
    async script(sim, [a, b]) {
      await sim.finish(a.put('x', 'old'));
      await borrow(sim, b, 'x');
      // Its coordinator goes on renewing the lease, so its application goes on reading the copy.
      sim.run('n1').shards[0].thread.pause(600);
      const { routes } = sim.run('n0').shards[0];
      sim.administer('n0', { action: 'recover' });
      await sim.runUntil('the next generation', () => sim.run('n0').shards[0].routes !== routes);
      await sim.finish(a.put('x', 'new'));
      await expectRead(sim, b, 'x', 'new');
    },
  },
  ...['owns', 'has borrowed'].map((has) => ({
    topic: 'own lease',
    name: `a node that is cut off does not read what it ${has} once its lease is over`,
    async script(sim, [a, , c]) {
      await sim.finish((has === 'owns' ? c : a).put('x', 'old'));
      if (has !== 'owns') await borrow(sim, c, 'x');
      sim.isolate('n2');
      await sim.settle(['n0', 'n1']);
      await sim.finish(a.put('x', 'new'));
      const reading = read(c, 'x');
      await sim.runFor(200);
      sim.mend();
      expectValue(await sim.finish(reading), 'new', 'x');
    },
  })),
  {
    topic: "owner's lease",
    name: "an owner whose lease is over answers no other node's read",
    async script(sim, [a, b, c]) {
      await sim.finish(a.put('x', 'kept'));
      await sim.finish(c.put('x', 'lost with its owner'));
      const owner = sim.run('n2');
      owner.coordinator.pause(5000);
      await sim.runUntil('the lease to end', () => !owner.isServing);
      await expectRead(sim, b, 'x', 'kept');
    },
  },
  {
    topic: 'evicted trail',
    name: 'a read that comes back to a node goes on if the copy there has been evicted',
    options: { nodeCount: 7, machine: ONE_SHARD },
    async script(sim, clients) {
      const { routes } = sim.run('n0').shards[0];
      const key = KEYS.find((name) => routes.lmasterOf(sim.checker.model(name).key.partition) !== 5);
      await crowd(sim, clients[1]);
      // The read follows this trail from n0. It remembers its fourth stop, n1, and is held after its fifth.
      for (const i of [0, 2, 3, 4, 1, 5, 6]) await sim.finish(clients[i].put(key, 'value'));
      let isUnderWay = false;
      sim.network.holds = (frame, { source }) => {
        const isHeld = frame.type === Peer.read && source.run.name === 'n5' && frame.c === 1;
        isUnderWay ||= isHeld;
        return isHeld;
      };
      const reading = read(clients[0], key);
      await sim.runUntil('the read to be on its way', () => isUnderWay);
      for (const i of [1, 2]) await sim.finish(clients[i].put(key, 'value'));
      await sim.runUntil('the eviction', () => isEvicted(copyOf(sim, 'n1', key)));
      sim.network.holds = undefined;
      expectValue(await sim.finish(reading), 'value', key);
    },
  },
  {
    topic: 'evicted loan',
    name: 'a node that is short of memory evicts its stale copies, and not those that it has borrowed',
    options: { machine: ONE_SHARD },
    async script(sim, [a, b]) {
      await sim.finish(a.put('x', 'value'));
      await borrow(sim, b, 'x');
      await crowd(sim, b);
      for (const client of [b, a]) await sim.finish(client.put('y', 'value'));
      await sim.runUntil('the eviction', () => isEvicted(copyOf(sim, 'n1', 'y')));
      await sim.runFor(100);
      for (const key of ['x', 'y']) await expectRead(sim, b, key, 'value');
    },
  },
];
