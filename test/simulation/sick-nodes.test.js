import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Ledger } from './ledger.js';
import { scenario } from './scenario.js';
import { ALL, leaderOf, leave, seated, statusOf, without } from './views.js';

const LOCK = { nodeCount: 2, lock: { delayMs: 100, keepsGeneration: true } };
const nodeIn = (sim, viewer, name) => statusOf(sim, viewer).nodes.find((node) => node.name === name);

for (const role of ['leader', 'follower']) {
  const choose = (sim) => (role === 'leader' ? leaderOf(sim) : without(leaderOf(sim))[0]);

  scenario(test, `a ${role} with a stuck shard takes itself out, and comes back`, async (sim, clients) => {
    const stuck = choose(sim);
    const healthy = without(stuck);
    const held = await sim.finish(clients[ALL.indexOf(healthy[0])].lock('x'));
    sim.checker.allowsBlame = false;
    sim.stickShard(stuck, 20_000);
    await sim.settle(healthy, 11_000);
    assert.equal(nodeIn(sim, healthy[0], stuck).state, 'unhealthy');
    assert.match(statusOf(sim, stuck).reason, /taken itself out: one of its shard threads has been stuck/);
    await sim.finish(held.storeUnlock('still mine'));
    await sim.settle(ALL);
  });

  scenario(test, `a ${role} with a hung disk hands its records over, and commits go on`, async (sim, clients) => {
    const hung = choose(sim);
    const healthy = without(hung);
    const client = clients[ALL.indexOf(healthy[0])];
    const ledger = new Ledger();
    await sim.finish(clients[ALL.indexOf(hung)].put('x', 'handed over'));
    sim.hangDisk(hung, 20_000);
    await sim.finish(ledger.append(client), 11_000);
    await sim.settle(healthy);
    assert.match(nodeIn(sim, healthy[0], hung).reason, /its disk has not finished a write/);
    assert.equal(await sim.finish(client.fetch('x')), 'handed over');
    await sim.finish(ledger.append(client));
    await sim.settle(ALL);
    assert.equal((await sim.finish(ledger.read(clients[ALL.indexOf(hung)]))).list, ' 1 2');
  });

  scenario(test, `with syncs of a second, the loss of a ${role} costs the survivors no lock`, async (sim, clients) => {
    const lost = choose(sim);
    const survivors = without(lost);
    const held = await sim.finish(Promise.all(survivors.map((name) => clients[ALL.indexOf(name)].lock(name))));
    for (const name of ALL) sim.slowDisk(name, 1000);
    sim.run(lost).end();
    await sim.runUntil('the exclusion', () => !seated(sim).includes(lost), 8000);
    await sim.settle(survivors);
    for (const record of held) await sim.finish(record.storeUnlock('still mine'));
  });
}

scenario(
  test,
  'under a cluster lock, commits go on without a node whose disk hangs, even the holder',
  async (sim, clients) => {
    const hung = sim.random.pick(['n0', 'n1']);
    sim.hangDisk(hung, 20_000);
    await sim.finish(new Ledger().append(clients[hung === 'n0' ? 1 : 0]), 11_000);
    await sim.runFor(12_000);
    await sim.settle();
  },
  LOCK,
);

scenario(
  test,
  'a holder whose lock file hangs with its disk exits, and the other goes on',
  async (sim, clients) => {
    const holder = leaderOf(sim);
    sim.lock.holder.record = () => {};
    sim.hangDisk(holder, 60_000);
    await sim.finish(new Ledger().append(clients[holder === 'n0' ? 1 : 0]), 15_000);
    assert.equal(sim.run(holder), undefined);
  },
  LOCK,
);

scenario(test, 'a node whose disk hung at its very first write comes back', async (sim) => {
  sim.replaceDisk('n2');
  await sim.settle(['n0', 'n1']);
  sim.hangDisk('n2', 12_000);
  const run = sim.start('n2');
  await sim.settle(ALL, 25_000);
  assert.match(run.logged.join(), /takes itself out.*comes back/);
});

scenario(test, 'when every disk stalls, nobody leaves and locks go on', async (sim, [a, b]) => {
  const held = await sim.finish(a.lock('x'));
  for (const name of ALL) sim.hangDisk(name, 30_000);
  // A commit and a recovery keep only some of the disks busy at first.
  const commit = new Ledger().append(a).catch((error) => error);
  await sim.runFor(100);
  void sim.administer('n1', { action: 'recover' });
  await sim.runFor(20_000);
  await sim.finish(held.storeUnlock('stored'), 100);
  assert.equal((await sim.finish(b.lock('x'), 100)).value, 'stored');
  assert.match(statusOf(sim, 'n0').warnings.join(), /its disk has not finished a write/);
  assert.equal((await sim.finish(commit)).outcomeUnknown, true);
  await sim.runFor(12_000);
  assert.deepEqual(
    sim.liveRuns().flatMap(({ events }) => events.filter(({ name }) => name === 'nodeDown')),
    [],
  );
});

scenario(
  test,
  'a hung disk does not hold up a failover that has a majority without it',
  async (sim) => {
    sim.hangDisk('n3', 20_000);
    sim.run('n4').end();
    await sim.runUntil('the exclusion', () => !seated(sim).includes('n4'), 2000);
    assert.deepEqual(seated(sim), ['n0', 'n1', 'n2', 'n3']);
  },
  { nodeCount: 5 },
);

scenario(
  test,
  'the only node stays when its shard is stuck, since nobody would gain',
  async (sim, [a]) => {
    await sim.finish(a.put('x', 'kept'));
    sim.stickShard('n0', 20_000);
    assert.equal(
      await sim.finish(
        a.put('y', 'late').then(() => a.fetch('x')),
        25_000,
      ),
      'kept',
    );
  },
  { nodeCount: 1 },
);

scenario(test, 'the node that has trouble with both others is banned, even if it leads', async (sim) => {
  const culprit = leaderOf(sim);
  sim.network.holds = (_frame, pipe) =>
    [pipe.source, pipe.target].some(({ run }) => run.name === culprit) && !sim.network.breakLink(pipe);
  void sim.administer('n0', { action: 'recover' });
  await sim.settle(without(culprit));
  assert.equal(nodeIn(sim, without(culprit)[0], culprit).state, 'banned');
});

scenario(test, 'links that fail for a second and a half get nobody banned', async (sim) => {
  sim.checker.allowsBlame = false;
  sim.network.holds = (_frame, pipe) => !sim.network.breakLink(pipe);
  void sim.administer('n0', { action: 'recover' });
  await sim.runFor(1500);
  sim.network.holds = undefined;
  await sim.settle();
});

scenario(test, 'a node is not ready until it has recovered, and the others stay ready', async (sim) => {
  await leave(sim, 'n2');
  sim.slowDisk('n2', 300);
  const run = sim.start('n2');
  const wasServingUnready = await sim.runFor(10_000, () => run.isServing && !statusOf(sim, 'n2').ready);
  assert.ok(wasServingUnready);
  await sim.runUntil('it to be ready', () => {
    assert.ok(statusOf(sim, 'n0').ready && statusOf(sim, 'n1').ready);
    return statusOf(sim, 'n2').ready;
  });
});
