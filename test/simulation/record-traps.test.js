import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Peer } from '../../dist/engine/wire/peer-frames.js';
import { RSN_COUNT_HIGH, Slot } from '../../dist/engine/store/layout.js';
import { DATABASE } from './checker.js';
import { scenario } from './scenario.js';

const copyOf = (sim, node, key) => sim.checker.copyOn(sim.run(node), sim.checker.model(key));

scenario(test, 'two holders read each other’s keys while others queue behind both', async (sim, [a, b, c]) => {
  const [x, y] = await sim.finish(Promise.all([a.lock('x'), b.lock('y')]));
  await sim.finish(Promise.all([x.store('x1'), y.store('y1')]));
  const queued = Promise.all([c.put('x', 'x2'), c.put('y', 'y2')]);
  await sim.runFor(100);
  assert.deepEqual(await sim.finish(Promise.all([a.fetch('y'), b.fetch('x'), c.fetch('x')])), ['y1', 'x1', 'x1']);
  await sim.finish(Promise.all([x.unlock(), y.unlock(), queued]));
});

scenario(test, 'a refused try never joins the queue', async (sim, [a, b]) => {
  const held = await sim.finish(a.lock('x'));
  await assert.rejects(sim.finish(b.lock('x', { timeoutMs: 0 })), { code: 'BUSY' });
  await sim.finish(held.storeUnlock('stays'));
  await sim.runFor(200);
  assert.ok(copyOf(sim, 'n0', 'x').isOwned);
  assert.equal(copyOf(sim, 'n1', 'x'), undefined);
});

scenario(test, 'a record in flight outlives its broken link, which forces a generation', async (sim, [a, b]) => {
  await sim.finish(a.put('x', 'newest'));
  const { generation } = sim.checker.latestView;
  let heldPipe;
  sim.network.holds = (frame, pipe) => {
    if (frame.type !== Peer.grant) return false;
    heldPipe = pipe;
    return true;
  };
  const locking = b.lock('x');
  await sim.runUntil('the record to be in flight', () => heldPipe !== undefined);
  sim.network.holds = undefined;
  sim.network.breakLink(heldPipe);
  assert.equal((await sim.finish(locking)).value, 'newest');
  assert.ok(sim.checker.latestView.generation > generation);
});

scenario(
  test,
  'a dead owner’s record falls back to the newest copy, above its unknown fences',
  async (sim, [a, b, c]) => {
    for (const [client, value] of [
      [a, 'oldest'],
      [b, 'newer'],
      [c, 'lost'],
    ])
      await sim.finish(client.put('x', value));
    for (let i = 0; i < 50; i++) await sim.finish((await sim.finish(c.lock('x'))).unlock());
    sim.run('n2').end();
    assert.equal((await sim.finish(a.lock('x'))).value, 'newer');
  },
);

scenario(test, 'fences rise through vacuuming and through a restart of every node', async (sim, [a]) => {
  await sim.finish((await sim.finish(a.lock('x'))).unlock());
  await sim.runUntil('the vacuum', () => sim.liveRuns().every((run) => copyOf(sim, run.name, 'x') === undefined));
  await sim.finish(a.lock('x'));
  for (const run of sim.liveRuns()) run.end();
  // Only the disk can keep the generation up now.
  for (const machine of sim.machines.values()) machine.calendarSkewMs = -1e9;
  await sim.startAll();
  await sim.finish(sim.client('n1').lock('x'));
});

scenario(test, 'a record that runs out of fences forces a generation', async (sim, [a]) => {
  await sim.finish(a.put('x', 'v'));
  const { table, slot } = copyOf(sim, 'n0', 'x');
  table.index[slot + Slot.rsnCount] = RSN_COUNT_HIGH;
  await sim.finish((await sim.finish(a.lock('x'))).unlock());
  await sim.runFor(1000);
  assert.match(sim.checker.latestView.reason, /running out of fences/);
  assert.equal((await sim.finish(a.lock('x'))).grant.fenceCount, 1);
});

scenario(
  test,
  'a thread that dies in the middle of a store leaves the old value, and its lock is freed',
  async (sim, [a, b]) => {
    await sim.finish(a.put('x', 'the old value'));
    const { grant } = await sim.finish(a.lock('x'));
    const dying = new Proxy(new Uint8Array(13), { get: (bytes, at) => (at === '9' ? assert.fail('dies') : bytes[at]) });
    assert.throws(() => grant.write(dying, true), /dies/);
    a.application.kill();
    assert.equal((await sim.finish(b.lock('x'))).value, 'the old value');
  },
);

scenario(test, 'nobody gets a lost record before every survivor has supplied its pieces', async (sim, [a, b, c]) => {
  await sim.finish(
    a.session.pieces.add(DATABASE, () => [
      ['x', 'A'],
      ['kept', 'A'],
    ]),
  );
  await sim.finish(b.session.pieces.add(DATABASE, () => [['x', 'B']]));
  await sim.finish(Promise.all([c.put('x', 'ABC'), a.put('kept', 'as it is')]));
  b.application.thread.pause(5000);
  sim.run('n2').end();
  assert.equal((await sim.finish(a.lock('x'))).value, 'AB');
  assert.equal(await sim.finish(b.fetch('kept')), 'as it is');
});

scenario(test, 'a key that is created again in the middle of its purge keeps its new value', async (sim, [a, b, c]) => {
  for (const [client, value] of [
    [a, 'old'],
    [b, undefined],
  ])
    await sim.finish(client.put('x', value));
  let isPurging = false;
  sim.network.holds = (frame) => {
    if (frame.type !== Peer.purged) return false;
    isPurging = true;
    return true;
  };
  await sim.runUntil('the purge', () => isPurging);
  const storing = c.put('x', 'new');
  await sim.runFor(50);
  sim.network.holds = undefined;
  await sim.finish(storing);
  await sim.runFor(3000);
  await sim.finish(sim.administer('n0', { action: 'recover' }));
  assert.equal(await sim.finish(a.fetch('x')), 'new');
});

for (const [name, grants, pauseMs, turns] of [
  ['a hot record stays for one turn', 500, 0, 1],
  ['a very busy record stays for a second turn, and no third', 5000, 0, 2],
  ['a very busy record gets no second turn from a shard that wakes late', 5000, 5, 1],
]) {
  scenario(test, name, async (sim, [a, b]) => {
    await sim.finish(a.put('x', 'v'));
    const held = await sim.finish(b.lock('x'));
    const arriving = a.lock('x');
    await sim.runFor(100);
    const { shard, table, slot } = copyOf(sim, 'n0', 'x');
    const queue = shard.core.records.context.queues.peek(slot);
    // As if it had been wanted back at once.
    queue.owner.lingers = true;
    void held.unlock();
    await sim.runUntil('the record to arrive', () => table.isOwned(slot));
    table.index[slot + Slot.rsnCount] += grants;
    shard.thread.pause(pauseMs);
    const endsAtMs = new Set();
    await sim.runUntil('the stay to end', () => {
      endsAtMs.add(queue.owner.turnEndsAtMs);
      return !queue.owner.lingers;
    });
    endsAtMs.delete(0);
    assert.equal(endsAtMs.size, turns);
    await sim.finish((await sim.finish(arriving)).unlock());
    assert.equal((await sim.finish(b.lock('x'))).value, 'v');
  });
}
