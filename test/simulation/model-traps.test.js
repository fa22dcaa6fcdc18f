import assert from 'node:assert/strict';
import { test } from 'node:test';
import { FILES_DATABASE } from '../../dist/engine/files/requests.js';
import { databaseId } from '../../dist/workers/session/database-id.js';
import { Peer } from '../../dist/engine/wire/peer-frames.js';
import { Lock } from '../../dist/engine/store/layout.js';
import { Ledger } from './ledger.js';
import { ExclusiveFile } from './open-file.js';
import { scenario } from './scenario.js';
import { Simulation } from './simulation.js';

const ALL = ['n0', 'n1', 'n2'];

for (const [fate, befall] of Object.entries({
  'is frozen for less than its lease': (sim) => sim.pause('n1', 600),
  'is frozen until it is excluded': (sim) => sim.pause('n1', 4000),
  'is killed': (sim) => sim.run('n1').end(),
})) {
  scenario(test, `a write waits for a delegate that ${fate}`, async (sim, [a, b]) => {
    await sim.finish(a.put('x', 'old'));
    for (let i = 0; i < 4; i++) await sim.finish(b.fetch('x'));
    const { table, slot } = sim.checker.copyOn(sim.run('n1'), sim.checker.model('x'));
    assert.ok(table.has(slot, Lock.borrowed));
    const startMs = sim.scheduler.nowMs;
    befall(sim);
    await sim.finish(a.put('x', 'new'), 1500);
    assert.ok(sim.scheduler.nowMs - startMs >= 600);
    if (sim.run('n1')) assert.equal(await sim.finish(b.application.sleep(0).then(() => b.fetch('x'))), 'new');
  });
}

scenario(test, 'a call whose reply is dropped with its generation runs once', async (sim, [a, b, c]) => {
  await sim.finish(a.put('x', 'before'));
  let heldPipe;
  sim.network.holds = (frame, pipe) => {
    if (frame.type !== Peer.callReply) return false;
    heldPipe = pipe;
    return true;
  };
  const calling = b.swap('x', 'after');
  await sim.runUntil('the reply', () => heldPipe !== undefined);
  const moving = c.put('x', 'moved on');
  await sim.runFor(50);
  sim.network.holds = undefined;
  sim.network.breakLink(heldPipe);
  await sim.finish(Promise.all([calling, moving]));
  assert.equal(await sim.finish(a.fetch('x')), 'moved on');
});

scenario(
  test,
  "a conflicting open does not get in while a survivor's entry is being supplied again",
  async (sim, [a, b, c]) => {
    const file = new ExclusiveFile();
    await sim.finish((await sim.finish(file.open(c)))(true));
    assert.ok(await sim.finish(file.open(a)));
    sim.run('n2').end();
    sim.run('n0').shards.forEach(({ thread }) => thread.pause(2500));
    assert.equal(await sim.finish(file.open(b)), undefined);
  },
);

scenario(
  test,
  'a commit that only a lost node had does not displace the next with its sequence',
  async (sim, [a, b]) => {
    const ledger = new Ledger();
    sim.network.holds = (frame, pipe) => frame.type === Peer.apply && pipe.source.run.name === 'n0';
    void ledger.append(a).catch(() => {});
    await sim.runUntil("n0's write", () => sim.machines.get('n0').copies.stamps.size > 0);
    sim.run('n0').end();
    await sim.finish(ledger.append(b));
    sim.run('n1').end();
    sim.start('n0');
    await sim.settle(['n0', 'n2']);
    assert.equal((await sim.finish(ledger.read(sim.client('n0')))).list, ' 2');
  },
);

test('killing any node, or all, at each step of a commit loses nothing acknowledged, whoever starts first', async () => {
  for (const victims of [['n0'], ['n1'], ['n2'], ALL]) {
    for (let steps = 0, wasComplete = false; !wasComplete; steps++) {
      const sim = await new Simulation(1).startAll();
      const ledger = new Ledger();
      const client = sim.client('n1');
      await sim.finish(ledger.append(client));
      ledger.append(client).then(
        () => {
          wasComplete = true;
        },
        (error) => sim.spawn(() => Promise.reject(error)),
      );
      let count = 0;
      await sim.runFor(1000, () => count++ >= steps);
      const isLast = wasComplete;
      for (const name of victims) sim.run(name).end();
      const order = ALL.map((_, i) => ALL[(i + steps) % 3]).filter((name) => victims.includes(name));
      for (const name of order) {
        sim.start(name);
        await sim.runFor(1300);
        if (sim.run(name).isServing) await sim.finish(ledger.read(sim.client(name)));
      }
      await sim.settle();
      for (const name of ALL) await sim.finish(ledger.read(sim.client(name)));
      wasComplete = isLast;
    }
  }
});

scenario(
  test,
  "a long-lived lock keeps its tag to itself when the session's count comes round",
  async (sim, [client]) => {
    const { session } = client;
    const [old, young] = await sim.finish(Promise.all([client.lock('a'), client.lock('b')]));
    const tag = old.grant.tagFor(session.channels[0]);
    session.lastTag--;
    assert.notEqual(young.grant.tagFor(session.channels[0]), tag);
  },
);

scenario(
  test,
  'a node that was excluded in a stall does not list the keys of its old generation',
  async (sim, clients) => {
    for (const node of ['n1', 'n2']) await sim.finish(sim.administer('n0', { action: 'stop', node }));
    await sim.settle(['n0']);
    sim.pause('n0', 5000);
    for (const node of ['n1', 'n2']) void sim.administer('n1', { action: 'continue', node });
    await sim.settle(['n1', 'n2']);
    await sim.finish(clients[1].put('a', 'new'));
    sim.isolate('n0');
    await assert.rejects(sim.finish(clients[0].traverse()), { code: 'UNAVAILABLE' });
  },
);

scenario(
  test,
  'an old copy that a purge has not reached does not hide an open when the lmaster dies',
  async (sim, clients) => {
    const file = new ExclusiveFile();
    const key = sim.run('n0').shards[0].core.records.newKey().compose(databaseId(FILES_DATABASE), Buffer.from('f'));
    const lmaster = sim.run('n0').shards[0].routes.lmasterOf(key.partition);
    const [older, newer] = [1, 2].map((step) => (lmaster + step) % 3);
    const vacuumOf = (node) =>
      sim.run(`n${node}`).shards.at(key.partition % sim.run(`n${node}`).shards.length).core.records.vacuum;
    for (const node of [older, newer])
      await sim.finish(
        Promise.resolve(clients[node].session.put(databaseId(FILES_DATABASE), Buffer.from('f'), undefined, {})),
      );
    let isPurged = false;
    const vacuum = vacuumOf(newer);
    const onPurge = vacuum.onPurge.bind(vacuum);
    vacuum.onPurge = (frame, purged, from) => {
      isPurged ||= purged.partition === key.partition;
      return onPurge(frame, purged, from);
    };
    vacuumOf(older).onPurge = () => {};
    await sim.runUntil('the purge', () => isPurged);
    assert.ok(await sim.finish(file.open(clients[newer])));
    sim.run(`n${lmaster}`).end();
    await sim.settle([`n${older}`, `n${newer}`]);
    assert.equal(await sim.finish(file.open(clients[older])), undefined);
  },
);
