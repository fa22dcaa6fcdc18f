import assert from 'node:assert/strict';
import { test } from 'node:test';
import { scenario } from './scenario.js';
import { Simulation } from './simulation.js';
import { ALL, leaderOf, leave, seated, statusOf, without } from './views.js';

const LOCK = { nodeCount: 2, lock: { delayMs: 3000, keepsGeneration: true } };

scenario(test, 'survivors keep their locks through the loss of the leader', async (sim, clients) => {
  const leader = leaderOf(sim);
  const held = await sim.finish(clients[ALL.indexOf(without(leader)[0])].lock('x'));
  sim.run(leader).end();
  await sim.settle(without(leader), 1500);
  await sim.finish(held.storeUnlock('still mine'));
});

scenario(test, 'a minority loses its locks first, says why, and rejoins empty', async (sim, [a, b]) => {
  const held = await sim.finish(a.lock('x'));
  await sim.finish(held.store('only on n0'));
  sim.isolate('n0');
  const next = await sim.finish(b.lock('x'));
  assert.equal(held.grant.lost?.code, 'LOCK_LOST');
  await assert.rejects(sim.finish(held.store('late')), { code: 'LOCK_LOST' });
  await assert.rejects(sim.finish(a.fetch('x')), { code: 'UNAVAILABLE', message: /no majority: it reaches 1 of 3/ });
  await sim.finish(next.unlock());
  sim.mend();
  await sim.settle();
  assert.equal(await sim.finish(a.fetch('x')), undefined);
});

scenario(test, 'a lapsed lease is not an exclusion, and a stalled node blames nobody', async (sim, [a]) => {
  const held = await sim.finish(a.lock('x'));
  const view = sim.checker.latestView;
  for (const name of ALL) sim.pause(name, 10_000);
  await sim.runFor(10_000);
  await sim.finish(held.storeUnlock('after the pause'));
  await sim.runFor(3000);
  assert.equal(sim.checker.latestView, view);
});

for (const [from, to] of [
  ['n0', 'n1'],
  ['n1', 'n0'],
  ['n1', 'n2'],
]) {
  scenario(test, `a link that fails from ${from} to ${to} only settles into two members`, async (sim) => {
    sim.cut(from, to, false);
    await sim.runFor(4000);
    const view = sim.checker.latestView;
    assert.equal(seated(sim).length, 2);
    await sim.runFor(15_000);
    assert.equal(sim.checker.latestView, view);
    assert.ok(sim.isSettled(seated(sim)));
  });
}

scenario(test, 'a restarted node helps to exclude nobody until a lease has passed', async (sim) => {
  // n0 lives on n1's renewals alone. n1 then forgets them, and can reach only n2.
  sim.cut('n0', 'n2');
  await sim.runFor(900);
  sim.run('n1').end();
  sim.isolate('n0');
  sim.start('n1');
  await sim.settle(['n1', 'n2']);
});

scenario(test, 'a node that keeps breaking recoveries is banned for a time', async (sim) => {
  sim.network.holds = (_frame, pipe) =>
    [pipe.source, pipe.target].some(({ run }) => run.name === 'n1') && !sim.network.breakLink(pipe);
  void sim.administer('n0', { action: 'recover' });
  await sim.settle(['n0', 'n2']);
  assert.match(statusOf(sim, 'n0').nodes[1].reason, /kept breaking recoveries/);
  assert.equal(statusOf(sim, 'n0').nodes[1].state, 'banned');
  sim.network.holds = undefined;
  await sim.finish(sim.administer('n2', { action: 'ban', node: 1, durationMs: 2000 }));
  await sim.settle(ALL, 3000);
});

scenario(
  test,
  'a rolling upgrade raises the version only at its end, and an older node is then refused',
  async (sim, [a]) => {
    await sim.finish(a.put('x', 'kept'));
    const restart = async (name, protocolMinor) => {
      await leave(sim, name);
      sim.machines.get(name).options.protocolMinor = protocolMinor;
      return sim.start(name);
    };
    for (const name of ALL) {
      assert.equal(statusOf(sim, 'n2').protocol, '1.0');
      await restart(name, 3);
      await sim.settle();
    }
    assert.equal(statusOf(sim, 'n0').protocol, '1.3');
    assert.equal(await sim.finish(sim.client('n1').fetch('x')), 'kept');
    sim.expectsFailures = true;
    const old = await restart('n0', 0);
    await sim.runUntil('the refusal', () => old.failure);
    assert.match(old.failure.message, /cluster speaks protocol 1\.3, and this node only 1\.0/);
  },
  { machine: () => ({ protocolMinor: 0 }) },
);

scenario(
  test,
  'under a cluster lock, a stale node does not start alone unless it is forced',
  async (sim) => {
    sim.run('n0').end();
    await sim.settle(['n1']);
    sim.run('n1').end();
    sim.start('n0');
    await sim.runFor(15_000);
    assert.match(statusOf(sim, 'n0').reason, /waiting for n1.*--force/);
    sim.run('n0').end();
    sim.machines.get('n0').options.force = true;
    sim.start('n0');
    await sim.settle(['n0']);
  },
  LOCK,
);

scenario(
  test,
  'a new holder of the cluster lock waits out one that notices its loss late',
  async (sim, clients) => {
    const [holder, other] = leaderOf(sim) === 'n0' ? [0, 1] : [1, 0];
    const held = await sim.finish(clients[holder].lock('x'));
    sim.isolate(`n${holder}`);
    sim.lock.holder.tryAcquire = () => {};
    sim.lock.takeAway();
    await sim.settle([`n${other}`]);
    await sim.finish(clients[other].lock('x'));
    assert.equal(held.grant.lost?.code, 'LOCK_LOST');
  },
  LOCK,
);

test('a contested first election excludes nobody', async () => {
  for (let seed = 0; seed < 150; seed++) {
    const sim = new Simulation(seed);
    sim.network.latencyMs = 8;
    for (const name of ALL) sim.start(name).coordinator.pause(sim.random.between(0, 1400));
    await sim.runFor(6000);
    const downs = sim.liveRuns().flatMap(({ events }) => events.filter(({ name }) => name === 'nodeDown'));
    assert.deepEqual(downs, [], `seed ${seed}`);
  }
});

scenario(
  test,
  'a voter that has lost its state neither takes the generation back nor renews two histories at once',
  async (sim) => {
    sim.isolate('n0');
    await sim.settle(['n1', 'n2']);
    for (let i = 0; i < 20; i++) await sim.finish(sim.administer('n2', { action: 'recover' }));
    const { generation } = sim.checker.latestView;
    sim.run('n1').end();
    sim.mend();
    sim.isolate('n2');
    sim.start('n1');
    await sim.settle(['n0', 'n1']);
    assert.ok(sim.checker.latestView.generation > generation);
    sim.mend();
    await sim.settle();
  },
  { durable: false },
);

scenario(test, 'an impossible generation is ignored', async (sim) => {
  sim.run('n0').membership.receive(sim.run('n1').sender, { kind: 'outbid', generation: 2 ** 31 - 1 });
  await sim.finish(sim.administer('n0', { action: 'recover' }));
  assert.ok(sim.checker.latestView.generation < 2 ** 30);
});

test('under a mutex helper, a majority that has lost the lock to a second founding stops and says so', async () => {
  const sim = new Simulation(1, { lock: { delayMs: 100, keepsGeneration: false } });
  sim.isolate('n0');
  const majority = ['n1', 'n2'].map((name) => sim.start(name));
  await sim.settle(['n1', 'n2']);
  for (const run of majority) run.membership.node.lockArbiter.lock.tryAcquire = () => {};
  sim.lock.takeAway();
  sim.start('n0');
  await sim.runUntil('the second founding', () => sim.run('n0').isServing);
  sim.mend();
  await sim.runUntil('both to stop', () =>
    majority.every(({ failure }) => /founded separately/.test(failure?.message)),
  );
});
