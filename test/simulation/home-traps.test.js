import assert from 'node:assert/strict';
import { test } from 'node:test';
import { RecordNotice, Topic } from '../../dist/api/operations.js';
import { Peer } from '../../dist/engine/wire/peer-frames.js';
import { DATABASE } from './checker.js';
import { scenario } from './scenario.js';

const ONE_SHARD = { machine: () => ({ shardCount: 1 }) };
const shardOf = (sim, node) => sim.run(node).shards[0];
const areTablesEmpty = (sim) => sim.liveRuns().every(({ shards }) => shards[0].table.entryCount === 0);

function keysAtHome(sim, node, count) {
  const { routes, core } = shardOf(sim, node);
  const names = [];
  for (let i = 0; names.length < count; i++) {
    const { partition } = core.records.newKey().compose(DATABASE, Buffer.from(`k${i}`));
    if (routes.lmasterOf(partition) === routes.self) names.push(`k${i}`);
  }
  return names;
}

/** The types of the frames that go from one node to another from now on. */
function recordFrames(sim) {
  const types = [];
  sim.network.holds = ({ type }) => {
    types.push(type);
    return false;
  };
  return types;
}

for (const isDirect of [true, false]) {
  scenario(
    test,
    `new keys are made and dropped at their home without a frame, ${isDirect ? 'directly' : 'through the ring'}`,
    async (sim, [a]) => {
      if (isDirect) a.application.goDirect();
      await sim.runFor(200);
      const frames = recordFrames(sim);
      const keys = keysAtHome(sim, 'n0', 8);
      // The second time, the checker sees whether the fences have risen.
      for (const key of [...keys, ...keys]) {
        await sim.finish((await sim.finish(a.lock(key))).unlock());
        assert.ok(shardOf(sim, 'n0').table.entryCount <= 3, 'empty records pile up');
      }
      const record = await sim.finish(a.lock(keys[0]));
      await sim.finish(record.store('for a moment'));
      await sim.finish(record.storeUnlock(undefined));
      await sim.runUntil('the vacuum', () => areTablesEmpty(sim));
      assert.deepEqual(frames, []);
    },
    ONE_SHARD,
  );
}

scenario(
  test,
  'a gateway locks, stores and deletes a new key of its own shard without waiting',
  async (sim, [a]) => {
    a.application.goDirect();
    await sim.runFor(200);
    const [key, other] = keysAtHome(sim, 'n0', 2);
    a.session.requests.add = () => assert.fail('the session has asked the shard');
    const record = await a.lock(key);
    await record.store('first');
    await record.storeUnlock(undefined);
    await a.put(other, 'put');
    assert.deepEqual([await a.fetch(key), await a.fetch(other)], [undefined, 'put']);
  },
  ONE_SHARD,
);

for (const [how, share] of Object.entries({
  moved: async (client, key) => (await client.lock(key)).unlock(),
  lent: async (client, key) => {
    for (let i = 0; i < 4; i++) await client.fetch(key);
  },
})) {
  scenario(
    test,
    `a record that was made at home and then ${how} is purged, and stays deleted`,
    async (sim, [a, b]) => {
      a.application.goDirect();
      await sim.runFor(200);
      const [key] = keysAtHome(sim, 'n0', 1);
      await sim.finish(a.put(key, 'old'));
      await sim.finish(share(b, key));
      const frames = recordFrames(sim);
      await sim.finish(a.put(key, undefined));
      await sim.runUntil('the vacuum', () => shardOf(sim, 'n0').table.entryCount === 0);
      assert.ok(frames.includes(Peer.purge));
      await sim.finish(sim.administer('n0', { action: 'recover' }));
      assert.equal(await sim.finish(b.fetch(key)), undefined);
    },
    ONE_SHARD,
  );
}

scenario(
  test,
  'a watcher hears of a direct store',
  async (sim, [a, b]) => {
    a.application.goDirect();
    await sim.runFor(200);
    const [key] = keysAtHome(sim, 'n0', 1);
    await sim.finish(a.put(key, 'old'));
    const notices = [];
    const subscriber = { notice: (bits) => notices.push(bits) };
    await sim.finish(b.session.subscribe(DATABASE, Topic.record, sim.checker.model(key).bytes, subscriber));
    await sim.runFor(2000);
    await a.put(key, 'new');
    await sim.runFor(100);
    assert.deepEqual(notices, [RecordNotice.changed]);
  },
  ONE_SHARD,
);
