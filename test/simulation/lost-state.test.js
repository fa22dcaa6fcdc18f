import assert from 'node:assert/strict';
import { test } from 'node:test';
import { refounded } from '../../dist/engine/cluster/lineage.js';
import { Ledger } from './ledger.js';
import { scenario } from './scenario.js';
import { Simulation } from './simulation.js';
import { ALL, statusOf } from './views.js';

/** The checker follows one history, so it is switched off while there are two. */
function allowTwoClusters(sim) {
  sim.checker.onCommit = () => {};
  sim.checker.checkTables = () => {};
  sim.expectsFailures = true;
}

async function join(sim, names) {
  const runs = names.map((name) => sim.start(sim.addMachine(name, { founders: [], joining: true }).name));
  const isVoter = ({ name, membership: { node } }) =>
    node.committed.formerVoters === null && node.committed.nodes.some((each) => each.name === name && each.voter);
  await sim.runUntil('the new voters', () => runs.every((run) => run.isServing && isVoter(run)));
  return runs;
}

async function fenceOn(sim, name) {
  const { grant, unlock } = await sim.finish(sim.client(name).lock('x'));
  await sim.finish(unlock());
  return (BigInt(grant.fenceGeneration) << 32n) + BigInt(grant.fenceCount);
}

for (const founding of [true, false]) {
  scenario(test, `an empty and a stale node wait for the last commit, with founding ${founding}`, async (sim, [a]) => {
    const ledger = new Ledger();
    await sim.finish(ledger.append(a));
    sim.run('n1').end();
    await sim.settle(['n0', 'n2']);
    await sim.finish(ledger.append(a));
    sim.run('n2').end();
    sim.replaceDisk('n0', founding);
    for (const name of ['n0', 'n1']) sim.start(name);
    await sim.settle(['n0', 'n1']);
    await assert.rejects(sim.finish(ledger.read(sim.client('n1'))), { code: 'UNAVAILABLE' });
    // The doubt outlasts further generations, in which both remember the one before.
    await sim.finish(sim.administer('n0', { action: 'recover' }));
    await assert.rejects(sim.finish(ledger.read(sim.client('n1'))), { code: 'UNAVAILABLE' });
    sim.start('n2');
    await sim.settle();
    for (const name of ALL) assert.equal((await sim.finish(ledger.read(sim.client(name)))).list, ' 1 2');
  });
}

test('a founder that comes late and one that has lost its disk wait for the third', async () => {
  for (let seed = 0; seed < 6; seed++) {
    const sim = new Simulation(seed);
    const ledger = new Ledger();
    for (const name of ['n1', 'n2']) sim.start(name);
    await sim.settle(['n1', 'n2']);
    await sim.finish(ledger.append(sim.client('n1')));
    sim.replaceDisk('n2');
    // The late founder learns of the cluster from n1, which ends before the two have copied anything.
    sim.network.holds = () => true;
    sim.start('n0');
    await sim.runUntil('n0 to be in', () => sim.run('n0').membership.node.ownSeat.installed > 0);
    sim.run('n1').end();
    sim.network.holds = undefined;
    sim.start('n2');
    await sim.settle(['n0', 'n2']);
    assert.equal(statusOf(sim, 'n0').protocol, '1.0');
    await assert.rejects(sim.finish(ledger.read(sim.client('n0'))), { code: 'UNAVAILABLE' });
  }
});

test('a skip over forgotten generations lands above a forgotten skip from the same view', async () => {
  for (let seed = 0; seed < 6; seed++) {
    const sim = new Simulation(seed);
    for (const name of ['n0', 'n2']) sim.start(name);
    await sim.settle(['n0', 'n2']);
    // These put the view further ahead of the calendar than the rest of the story takes.
    for (let i = 0; i < 20; i++) await sim.finish(sim.administer('n0', { action: 'recover' }));
    sim.run('n0').end();
    sim.start('n1');
    await sim.settle(['n1', 'n2']);
    const before = await fenceOn(sim, 'n1');
    await sim.runFor(2000);
    sim.run('n1').end();
    sim.replaceDisk('n2');
    for (const name of ['n0', 'n2']) sim.start(name);
    await sim.settle(['n0', 'n2']);
    assert.ok((await fenceOn(sim, 'n0')) > before);
  }
});

scenario(test, 'two empty nodes that may not found wait for the one with state', async (sim, [a]) => {
  const ledger = new Ledger();
  await sim.finish(ledger.append(a));
  sim.run('n0').end();
  for (const name of ['n1', 'n2']) sim.replaceDisk(name);
  for (const name of ['n1', 'n2']) sim.start(name);
  await sim.runFor(8000);
  assert.match(statusOf(sim, 'n1').reason, /no state and may not found/);
  sim.start('n0');
  await sim.settle();
  assert.equal((await sim.finish(ledger.read(sim.client('n2')))).list, ' 1');
});

scenario(test, 'empty nodes found nothing while a node with state is starting', async (sim) => {
  const { lineage } = sim.checker.latestView;
  sim.run('n0').end();
  for (const name of ['n1', 'n2']) sim.replaceDisk(name, true);
  for (const name of ['n1', 'n2']) sim.start(name);
  await sim.runFor(700);
  sim.start('n0');
  await sim.settle();
  assert.equal(sim.checker.latestView.lineage, lineage);
});

scenario(
  test,
  'a cut-off node and an empty one keep no lock, and only fall back to older records',
  async (sim, [a, b]) => {
    await sim.finish(b.put('x', 'old'));
    const held = await sim.finish(b.lock('y'));
    sim.isolate('n1');
    await sim.settle(['n0', 'n2']);
    await sim.finish(a.put('x', 'lost with its owner'));
    await sim.finish(a.put('y', undefined));
    sim.run('n2').end();
    sim.replaceDisk('n0');
    sim.mend();
    sim.start('n0');
    await sim.settle(['n0', 'n1']);
    assert.equal(held.grant.lost?.code, 'LOCK_LOST');
    // The checker holds these fences above the ones that were forgotten.
    assert.equal((await sim.finish(b.lock('x'))).value, 'old');
    await sim.finish(b.lock('y'));
  },
);

for (const durable of [true, false]) {
  scenario(
    test,
    `a second founding yields as a whole when it meets the first, ${durable ? 'with' : 'without'} disks`,
    async (sim) => {
      const first = await join(sim, ['n1', 'n2']);
      allowTwoClusters(sim);
      sim.replaceDisk('n0', true);
      for (const name of ['n0', 'n3', 'n4']) for (const other of ['n1', 'n2']) sim.cut(name, other);
      const second = [sim.start('n0'), ...(await join(sim, ['n3', 'n4']))];
      assert.ok([...first, ...second].every((run) => run.isServing));
      sim.network.cuts.delete('n1>n0');
      await sim.runUntil('one side to stop', () => second.every((run) => !run.isServing), 700);
      await sim.runFor(10_000);
      for (const { failure } of second)
        assert.match(failure.message, /founded separately.*founded later.*--no-founding/);
      assert.ok(first.every((run) => run.isServing));
    },
    { nodeCount: 1, durable },
  );
}

scenario(
  test,
  'a node that has served in a second founding does not join the first after a restart',
  async (sim) => {
    await join(sim, ['n1', 'n2']);
    allowTwoClusters(sim);
    sim.replaceDisk('n0', true);
    sim.isolate('n0');
    sim.start('n0');
    await sim.runUntil('the second founding', () => sim.run('n0').isServing);
    await sim.runFor(200);
    sim.run('n0').end();
    sim.mend();
    const run = sim.start('n0');
    await sim.runUntil('it to yield', () => run.failure);
    assert.equal(run.membership.node.committed.generation, 0);
  },
  { nodeCount: 1 },
);

scenario(
  test,
  'a member that yields for lack of a majority does not stop the rest of its cluster',
  async (sim) => {
    const [deaf, ...rest] = await join(sim, ['n1', 'n2', 'n3', 'n4']);
    allowTwoClusters(sim);
    sim.replaceDisk('n0', true);
    for (const { name } of rest) {
      sim.cut(name, 'n0');
      sim.cut(name, 'n1', false);
    }
    sim.cut('n0', 'n1');
    sim.start('n0');
    await sim.runFor(7000);
    sim.network.cuts.delete('n0>n1');
    sim.network.cuts.delete('n1>n0');
    await sim.runUntil('it to yield', () => deaf.failure);
    await sim.runFor(2000);
    assert.ok(rest.every((run) => run.isServing));
  },
  { nodeCount: 1 },
);

scenario(test, 'former members yield to a refounded node, even with a majority', async (sim) => {
  sim.run('n0').end();
  await sim.settle(['n1', 'n2']);
  for (let i = 0; i < 20; i++) await sim.finish(sim.administer('n1', { action: 'recover' }));
  const before = await fenceOn(sim, 'n1');
  const calendarMs = sim.run('n1').wallClockMs();
  for (const run of sim.liveRuns()) run.end();
  const machine = sim.machines.get('n0');
  machine.disk = refounded(machine.disk, { name: 'n0', address: 'n0', incarnation: 'refounder' }, calendarMs);
  sim.start('n0');
  await sim.settle(['n0']);
  assert.ok((await fenceOn(sim, 'n0')) > before);
  allowTwoClusters(sim);
  const former = ['n1', 'n2'].map((name) => sim.start(name));
  await sim.runUntil('both to stop', () => former.every(({ failure }) => /by --refound/.test(failure?.message)));
  assert.ok(former.every(({ leaseEndsAtMs }) => leaseEndsAtMs.size === 0));
  assert.ok(sim.run('n0').isServing);
});

scenario(test, 'of two nodes that were refounded from one cluster, the earlier yields', async (sim) => {
  const { wallClockMs } = sim.run('n0');
  for (const run of sim.liveRuns()) run.end();
  allowTwoClusters(sim);
  for (const name of ['n0', 'n1']) {
    await sim.runFor(2000);
    const machine = sim.machines.get(name);
    machine.disk = refounded(machine.disk, { name, address: name, incarnation: name }, wallClockMs());
  }
  const later = sim.start('n1');
  await sim.runUntil('it to serve', () => later.isServing);
  const earlier = sim.start('n0');
  await sim.runFor(100);
  // As the transport does with the peers of its configuration.
  earlier.membership.introduceTo('n1');
  await sim.runUntil('it to yield', () => /by --refound/.test(earlier.failure?.message));
  await sim.runFor(2000);
  assert.ok(later.isServing);
});

// The checker fails each of these at a fence that does not rise.
scenario(
  test,
  'without disks, fences rise through a burst of generations and a restart of all',
  async (sim) => {
    await sim.runFor(5000);
    for (let round = 0; round < 3; round++) {
      for (let i = 0; i < 8; i++) await sim.finish(sim.administer('n0', { action: 'recover' }));
      const before = await fenceOn(sim, 'n0');
      for (const run of sim.liveRuns()) run.end();
      await sim.startAll();
      assert.ok((await fenceOn(sim, 'n1')) > before);
    }
  },
  { durable: false, machine: () => ({ leaseMs: 200 }) },
);

scenario(
  test,
  'without disks, fences rise after a restart with one node down, and after a restart of all',
  async (sim) => {
    sim.run('n2').end();
    await sim.settle(['n0', 'n1']);
    sim.run('n1').end();
    sim.start('n1');
    await sim.settle(['n0', 'n1']);
    const before = await fenceOn(sim, 'n0');
    for (const run of sim.liveRuns()) run.end();
    await sim.startAll();
    assert.ok((await fenceOn(sim, 'n0')) > before);
  },
  { durable: false },
);

scenario(test, 'two removed nodes are called back together to end a doubt', async (sim, [a]) => {
  const ledger = new Ledger();
  await sim.finish(ledger.append(a));
  sim.replaceDisk('n2');
  void sim.administer('n0', { action: 'remove', node: 'n1' });
  await sim.runFor(100);
  sim.run('n1')?.end();
  sim.start('n2');
  await sim.runFor(1500);
  void sim.administer('n0', { action: 'remove', node: 'n0' });
  await sim.runFor(1000);
  sim.start('n1');
  await sim.runUntil('both removals', () => sim.checker.latestView.nodes.length === 1, 60_000);
  await sim.settle(['n2']);
  assert.equal((await sim.finish(ledger.read(sim.client('n2')))).list, ' 1');
});
