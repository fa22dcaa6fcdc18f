import assert from 'node:assert/strict';
import { test } from 'node:test';
import { scenario } from './scenario.js';
import { ALL, leave, statusOf } from './views.js';

const failureOf = (run) => run.membership.handover.failure?.message;

for (const [command, undo] of [
  [{ action: 'stop' }, 'continue'],
  [{ action: 'ban', durationMs: 600_000 }, 'unban'],
]) {
  scenario(test, `after "${command.action}" for every node, the last keeps the records`, async (sim, clients) => {
    for (const [i, name] of ALL.entries()) await sim.finish(clients[i].put(name, 'kept'));
    for (const node of ALL) assert.equal(await sim.finish(sim.administer('n0', { ...command, node })), undefined);
    await sim.runFor(40_000);
    assert.match(statusOf(sim, 'n2').warnings.join(), /keeps them/);
    await assert.rejects(sim.finish(clients[2].fetch('n2')), { code: 'UNAVAILABLE' });
    const node = sim.random.pick(ALL);
    await sim.finish(sim.administer('n0', { action: undo, node }));
    await sim.settle([node]);
    await sim.runFor(100);
    for (const name of ALL) assert.equal(await sim.finish(clients[ALL.indexOf(node)].fetch(name)), 'kept');
  });
}

scenario(
  test,
  'a leaving node waits for an heir that has only just started',
  async (sim, [a]) => {
    await leave(sim, 'n1');
    await sim.finish(a.put('x', 'kept'));
    sim.start('n1');
    await sim.runFor(300);
    assert.equal(failureOf(await leave(sim, 'n0')), undefined);
    await sim.settle(['n1']);
    assert.equal(await sim.finish(sim.client('n1').fetch('x')), 'kept');
  },
  { nodeCount: 2, lock: { delayMs: 100, keepsGeneration: true } },
);

scenario(
  test,
  'a record stays deleted when every node is stopped at once',
  async (sim, [a, b]) => {
    await sim.finish(a.put('x', 'old'));
    await sim.finish(b.put('x', undefined));
    await sim.finish(Promise.all(['n0', 'n1'].map((node) => sim.administer('n0', { action: 'stop', node }))));
    await sim.runFor(1000);
    await sim.finish(sim.administer('n0', { action: 'continue' }));
    await sim.settle(['n0']);
    await sim.runFor(100);
    assert.equal(await sim.finish(a.fetch('x')), undefined);
  },
  { nodeCount: 2 },
);

scenario(test, 'a node that leaves while it is cut off says how many records it drops', async (sim, [a]) => {
  for (const key of ['x', 'y']) await sim.finish(a.put(key, 'lost'));
  await sim.finish(a.put('deleted', undefined));
  sim.isolate('n0');
  assert.match(failureOf(await leave(sim, 'n0', 2000)), /^the handover failed: 2 records are dropped/);
});

scenario(test, 'a node that leaves with a stuck shard ends soon, and says what it drops', async (sim, [a]) => {
  await sim.finish(a.put('x', 'lost'));
  sim.stickShard('n0', 60_000);
  assert.match(failureOf(await leave(sim, 'n0', 8000)), /1 record is dropped, since one of its shard threads/);
});

scenario(test, 'a node that leaves while every disk hangs ends soon', async (sim, [a]) => {
  await sim.finish(a.put('x', 'lost'));
  for (const name of ALL) sim.hangDisk(name, 60_000);
  assert.match(failureOf(await leave(sim, 'n0', 8000)), /1 record is dropped, since its disk/);
});

scenario(test, 'a stop whose handover is stuck says that it dropped records', async (sim, [a]) => {
  await sim.finish(a.put('x', 'lost'));
  await sim.finish(a.lock('x'));
  a.application.thread.pause(60_000);
  const error = await sim.finish(sim.administer('n1', { action: 'stop', node: 'n0' }), 40_000);
  assert.match(error.message, /handover of n0 failed and its records are dropped/);
  assert.ok(sim.run('n0').logged.includes('1 record is dropped, since the handover is stuck'));
});

for (const nodeCount of [1, 2, 3, 5]) {
  scenario(
    test,
    `shutting down all of ${nodeCount} nodes is no failure, at once or in turn`,
    async (sim, clients) => {
      for (const [i, client] of clients.entries()) await sim.finish(client.put(`k${i}`, 'v'));
      const runs = sim.liveRuns();
      const gapMs = sim.random.pick([0, 30, 300, 3000]);
      for (const run of runs) {
        run.membership.leave();
        await sim.runFor(gapMs);
      }
      await sim.runUntil('all to end', () => sim.liveRuns().length === 0, 4000);
      assert.deepEqual(runs.map(failureOf).filter(Boolean), []);
    },
    { nodeCount },
  );
}

scenario(
  test,
  'a shutdown in turn is no failure while a node is long dead',
  async (sim, [a]) => {
    sim.run('n4').end();
    await sim.settle(['n0', 'n1', 'n2', 'n3']);
    for (let i = 0; i < 12; i++) await sim.finish(a.put(`k${i}`, 'v'));
    for (const { name } of sim.liveRuns()) assert.equal(failureOf(await leave(sim, name)), undefined);
  },
  { nodeCount: 5 },
);

scenario(test, 'a node that drops its seat is not replaced while a client may trust its lease', async (sim) => {
  const { membership, board, now } = sim.run('n2');
  const trustedUntilMs = board.endsAtMs;
  membership.handover.dropSeat('the test says so');
  const { generation } = sim.checker.latestView;
  await sim.runUntil('the next generation', () => sim.checker.latestView.generation > generation);
  assert.ok(now() >= trustedUntilMs);
});
