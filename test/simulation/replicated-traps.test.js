import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Peer } from '../../dist/engine/wire/peer-frames.js';
import { textOf } from './checker.js';
import { ReplicatedCluster } from './replicated/cluster.js';
import { planterFor } from './planting.js';
import { PLANTED_BUGS } from './replicated/planted-bugs.js';
import { fetch, keyAt, lock, TRAPS, wait } from './replicated/traps.js';
import { ALL } from './views.js';

const SEEDS = 4;
const SEEDS_TO_CATCH_A_BUG = 4;

async function play({ script, nodeCount, machine, start = (sim) => sim.found() }, seed) {
  const sim = new ReplicatedCluster(seed, { nodeCount, machine });
  await start(sim);
  await script(sim);
}

function scenario(title, story) {
  test(title, async () => {
    for (let seed = 0; seed < SEEDS; seed++) {
      await play(story, seed).catch((cause) => {
        throw new Error(`seed ${seed}: ${cause.message}`, { cause });
      });
    }
  });
}

for (const trap of Object.values(TRAPS)) scenario(trap.title, trap);

for (const [bug, { trap, plant, shows }] of Object.entries(PLANTED_BUGS)) {
  if (trap === undefined) continue;
  test(`a scenario catches it when ${bug}`, async (t) => {
    plant(planterFor(t));
    let error;
    for (let seed = 0; seed < SEEDS_TO_CATCH_A_BUG && !shows.test(error?.message); seed++)
      error = await play(TRAPS[trap], seed).catch((failure) => failure);
    assert.match(error?.message ?? 'no seed failed', shows);
  });
}

scenario('neither a grant nor a store is shown before the backup has it', {
  async script(sim) {
    const key = keyAt(sim, ALL);
    const [client, user] = [await sim.connect('n0'), sim.embed('n0')];
    const holdBackups = () => {
      sim.network.holds = (frame) => frame.type === Peer.backup;
    };
    await sim.call(user, () => user.put(key, 'old'));
    holdBackups();
    const waiter = wait(client, key);
    await sim.runFor(300);
    assert.equal(waiter.record, undefined);
    sim.network.holds = undefined;
    await sim.runUntil('the grant', () => waiter.record !== undefined);
    holdBackups();
    const storing = client.start(() => waiter.record.storeUnlock('new'));
    await sim.runFor(300);
    assert.equal(await fetch(sim, user, key), 'old');
    sim.network.holds = undefined;
    await sim.finish(storing);
    assert.equal(await fetch(sim, user, key), 'new');
  },
});

for (const [what, end, leastMs, mostMs] of [
  ["a closed client's lock is free at once", (client) => client.start(() => client.close()), 0, 200],
  ["a killed client's lock is free within 5 s", (client) => client.kill(), 4000, 5000],
  ["a frozen client's lock is free after its lease", (client) => client.freeze(20_000), 9500, 10_500],
]) {
  scenario(what, {
    async script(sim) {
      const [holder, other] = [await sim.connect('n0'), await sim.connect('n1', true)];
      await lock(sim, holder, 'k');
      const fromMs = sim.scheduler.nowMs;
      end(holder);
      await lock(sim, other, 'k');
      const waitedMs = sim.scheduler.nowMs - fromMs;
      assert.ok(waitedMs >= leastMs && waitedMs <= mostMs, `it took ${waitedMs} ms`);
    },
  });
}

scenario('a node leaves without waiting for a lock, and its waiters go on at the next owner', {
  async script(sim) {
    const key = keyAt(sim, ALL);
    const [holder, other] = [await sim.connect('n0'), await sim.connect('n0')];
    const record = await lock(sim, holder, key);
    const waiter = wait(other, key);
    await sim.runFor(50);
    sim.leave('n0');
    await sim.runUntil('n0 to leave', () => sim.run('n0') === undefined, 1500);
    await sim.call(holder, () => record.storeUnlock('kept'));
    await sim.runUntil('the grant', () => waiter.record !== undefined);
    assert.equal(waiter.record.value, 'kept');
  },
});

scenario("an embedded holder's store is in doubt if its node is excluded before the backup has answered", {
  async script(sim) {
    const key = keyAt(sim, ALL);
    const user = sim.embed('n0');
    const record = await lock(sim, user, key);
    sim.network.holds = (frame) => frame.type === Peer.backupConfirmed;
    const storing = user.start(() => record.store('in doubt'));
    await sim.runFor(50);
    sim.isolate('n0');
    sim.network.holds = undefined;
    await assert.rejects(sim.finish(storing), { outcomeUnknown: true });
    assert.equal(await fetch(sim, sim.embed('n2'), key), 'in doubt');
  },
});

scenario('a traversal that goes on at another gateway misses no record', {
  machine: (name) => ({ shardCount: name === 'n0' ? 3 : 2 }),
  async script(sim) {
    const client = await sim.connect('n0');
    const keys = Array.from({ length: 12 }, (_, i) => `k${i}`);
    for (const key of keys) await sim.call(client, () => client.put(key, key));
    const found = new Set();
    await sim.call(client, async () => {
      for await (const [key] of client.databases.replicated.traverse()) {
        if (found.size === 5 && !found.has(textOf(key))) for (const each of [...client.connections]) each.reset();
        found.add(textOf(key));
      }
    });
    assert.deepEqual([...found].sort(), keys.sort());
  },
});
