// What the coordinator makes of the shards' word about backups.
import assert from 'node:assert/strict';
import { test } from 'node:test';
import { NO_BACKUPS } from '../../dist/engine/cluster/messages.js';
import { scenario } from './scenario.js';
import { Simulation } from './simulation.js';
import { ALL, leave, statusOf } from './views.js';

function report(sim, name, changes) {
  Object.assign(sim.run(name), { backups: () => ({ ...NO_BACKUPS, isInUse: true, ...changes }) });
}

/** Keeps a milestone from a node's coordinator. Returns a function that delivers it. */
function withhold({ membership }, milestone) {
  const generations = [];
  membership[milestone] = (generation) => generations.push(generation);
  return () => {
    delete membership[milestone];
    for (const generation of generations) membership[milestone](generation);
  };
}

const untilReady = (sim) => sim.runUntil('all to be ready', () => ALL.every((name) => statusOf(sim, name).ready));
const backingUp = (sim) => statusOf(sim, 'n0').nodes.flatMap(({ name, backingUp }) => (backingUp ? [name] : []));

scenario(test, 'a node is backing up from the start of a generation, if anyone replicates', async (sim) => {
  await untilReady(sim);
  const deliver = withhold(sim.run('n1'), 'backedUp');
  await sim.finish(sim.administer('n0', { action: 'recover' }));
  await sim.runFor(500);
  assert.deepEqual(backingUp(sim), []);
  report(sim, 'n2', {});
  await sim.runFor(500);
  assert.deepEqual(backingUp(sim), ['n1']);
  assert.equal(statusOf(sim, 'n1').ready, true);
  deliver();
  report(sim, 'n2', { ownedCount: 5, lackingCount: 3, mendableCount: 2 });
  await sim.runFor(500);
  assert.deepEqual(backingUp(sim), ['n2']);
  const { replicatedRecords, recordsWithoutBackup, recordsAwaitingBackup } = statusOf(sim, 'n0').nodes[2];
  assert.deepEqual([replicatedRecords, recordsWithoutBackup, recordsAwaitingBackup], [5, 3, 2]);
});

scenario(
  test,
  'a new node is not ready until it has its share of the backups, and the others stay ready',
  async (sim) => {
    await untilReady(sim);
    await leave(sim, 'n2');
    sim.start('n2');
    const [, , deliver] = ALL.map((name) => withhold(sim.run(name), 'backedUp'));
    await sim.runUntil('n2 to recover', () => {
      assert.deepEqual(
        ALL.map((name) => statusOf(sim, name).ready),
        [true, true, false],
      );
      return statusOf(sim, 'n2').serving && !statusOf(sim, 'n2').recovering;
    });
    await sim.runFor(500);
    assert.equal(statusOf(sim, 'n2').reason, 'it is taking its share of the backups');
    deliver();
    assert.equal(statusOf(sim, 'n2').ready, true);
  },
);

for (const [isSending, leastMs, mostMs] of [
  [false, 30_000, 35_000],
  [true, 90_000, 95_000],
]) {
  test(`a leaving node waits ${leastMs} ms for heirs that ${isSending ? 'send' : 'do not send'} backups, and then ends well`, async () => {
    const sim = await new Simulation(0, {}).startAll();
    await sim.finish(sim.client('n0').put('x', 'kept'));
    report(sim, 'n1', { isSending });
    withhold(sim.run('n0'), 'handedOver');
    const startMs = sim.scheduler.nowMs;
    const { membership } = await leave(sim, 'n0', mostMs);
    assert.ok(sim.scheduler.nowMs - startMs >= leastMs * 0.95);
    assert.equal(membership.handover.failure, undefined);
    await sim.settle(['n1', 'n2']);
    assert.equal(await sim.finish(sim.client('n1').fetch('x')), 'kept');
  });
}
