import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Operation, packFields, textField } from '../../dist/api/operations.js';
import { Peer } from '../../dist/engine/wire/peer-frames.js';
import { Ledger } from './ledger.js';
import { scenario } from './scenario.js';

const ALL = ['n0', 'n1', 'n2'];
const NOTHING = new Uint8Array();

const replicaOf = (sim, name) => sim.run(name).shards[0].core.services.replica;
const reportOf = (sim, name) => sim.run(name).membership.progress.copies;
const sequenceOn = (sim, name) => sim.machines.get(name).copies.stamps.get('ledger')?.sequence ?? 0;

/** A ledger's calls through whichever run a node has now, each awaited. */
function ledgerOf(sim, ledger = new Ledger()) {
  return {
    begin: (name) => ledger.append(sim.client(name)),
    async append(name, count = 1) {
      const client = sim.client(name);
      for (let i = 0; i < count; i++) await sim.finish(ledger.append(client));
    },
    read: async (name, limitMs) => (await sim.finish(ledger.read(sim.client(name)), limitMs)).list,
  };
}

async function settle(sim, names) {
  await sim.settle(names);
  await sim.runUntil('all to catch up', () => names.every((name) => replicaOf(sim, name).isReady));
  await sim.runFor(100);
}

async function kill(sim, name, others) {
  sim.run(name).end();
  await settle(sim, others);
}

/** Starts a node, and counts the whole copies that it begins. */
function countDrafts(sim, name) {
  sim.start(name);
  const { mock } = test.mock.method(replicaOf(sim, name).store, 'startDraft');
  return () => mock.callCount();
}

scenario(test, 'a commit that a later generation went on without is undone, from the log', async (sim) => {
  const ledger = ledgerOf(sim);
  await ledger.append('n0');
  sim.network.holds = (frame, pipe) => frame.type === Peer.apply && pipe.source.run.name === 'n0';
  ledger.begin('n0').catch(() => {});
  await sim.runUntil("n0's write", () => sequenceOn(sim, 'n0') === 2);
  await kill(sim, 'n0', ['n1', 'n2']);
  sim.network.holds = undefined;
  assert.equal(await ledger.read('n1'), ' 1');
  // Its stamp is the highest. Only the generation in which it last synced shows that its copy is the older.
  const draftCount = countDrafts(sim, 'n0');
  await settle(sim, ALL);
  for (const name of ALL) assert.equal(await ledger.read(name), ' 1');
  assert.equal(draftCount(), 0);
});

for (const [missed, drafts] of [
  [3, 0],
  [4, 1],
]) {
  scenario(test, `a node that missed ${missed} commits takes ${drafts} whole copies, with a log of 3`, async (sim) => {
    const ledger = ledgerOf(sim);
    await ledger.append('n0');
    await kill(sim, 'n2', ['n0', 'n1']);
    await ledger.append('n1', missed);
    const draftCount = countDrafts(sim, 'n2');
    await ledger.read('n2');
    assert.equal(draftCount(), drafts);
  });
}

scenario(test, 'a slow copy holds nobody up, and goes on through a recovery', async (sim) => {
  const ledger = ledgerOf(sim);
  await kill(sim, 'n0', ['n1', 'n2']);
  await ledger.append('n1', 5);
  sim.machines.get('n0').diskDelayMs = 900;
  const draftCount = countDrafts(sim, 'n0');
  await sim.runUntil('the copy', () => draftCount() === 1);
  await sim.runFor(1000);
  await sim.finish(sim.administer('n1', { action: 'recover' }));
  await sim.settle();
  assert.deepEqual(
    ALL.map((name) => reportOf(sim, name).behind),
    ['its persistent databases are catching up', null, null],
  );
  const startMs = sim.scheduler.nowMs;
  await ledger.append('n2');
  assert.ok(sim.scheduler.nowMs - startMs < 500, 'the commit waited for the slow disk');
  assert.equal(await ledger.read('n0', 60_000), ' 1 2 3 4 5 6');
  assert.equal(draftCount(), 1);
});

scenario(test, 'a commit waits for the node that is behind if only that can make the majority', async (sim) => {
  const ledger = ledgerOf(sim);
  await kill(sim, 'n2', ['n0', 'n1']);
  await ledger.append('n0', 5);
  sim.run('n1').end();
  sim.machines.get('n2').diskDelayMs = 300;
  sim.start('n2');
  await sim.settle(['n0', 'n2']);
  assert.notEqual(reportOf(sim, 'n2').behind, null);
  await ledger.append('n0');
  assert.equal(sequenceOn(sim, 'n2'), 6);
});

scenario(test, 'the only source does not leave before the node that is behind has its copy', async (sim) => {
  const ledger = ledgerOf(sim);
  await kill(sim, 'n2', ['n0', 'n1']);
  await ledger.append('n0', 5);
  // Enough pages that the copy outlasts a handover.
  const changes = packFields(Array.from({ length: 100 }, (_, i) => textField(i)));
  const commit = packFields([textField(5), changes]);
  await sim.finish(sim.client('n0').session.perform([2, 2], 'ledger', Operation.persistentCommit, NOTHING, commit, {}));
  sim.run('n1').end();
  sim.machines.get('n2').diskDelayMs = 100;
  sim.start('n2');
  await sim.settle(['n0', 'n2']);
  void sim.administer('n0', { action: 'stop', node: 'n0' });
  await sim.settle(['n2']);
  assert.equal(sequenceOn(sim, 'n2'), 6);
});

for (const crashes of [false, true]) {
  scenario(
    test,
    `a member that commits went past vouches for no copy${crashes ? ', after a crash too' : ''}`,
    async (sim) => {
      const ledger = ledgerOf(sim);
      await ledger.append('n0');
      sim.machines.get('n2').isDiskFull = true;
      await ledger.append('n0', 2);
      await sim.runFor(100);
      assert.match(
        reportOf(sim, 'n2').behind,
        /node 2 cannot catch up: it needs \d+ bytes .* and has 0|the disk is full/,
      );
      await assert.rejects(ledger.read('n2'), { code: 'FULL' });
      if (crashes) {
        // All at once, so that no generation goes without it.
        for (const name of ALL) sim.run(name).end();
        await sim.startAll();
      }
      for (const node of ['n0', 'n1']) await sim.finish(sim.administer('n2', { action: 'stop', node }));
      await sim.settle(['n2']);
      sim.machines.get('n2').isDiskFull = false;
      await sim.runFor(3000);
      await assert.rejects(ledger.read('n2'), { code: 'UNAVAILABLE', message: /need a majority of the voters/ });
      for (const node of ['n0', 'n1']) await sim.finish(sim.administer('n2', { action: 'continue', node }));
      await settle(sim, ALL);
      assert.equal(await ledger.read('n2'), ' 1 2 3');
    },
  );
}

scenario(
  test,
  'a commit that no disk takes is refused for certain, and a delete still works',
  async (sim, [client]) => {
    const ledger = ledgerOf(sim);
    await ledger.append('n0');
    const { generation } = sim.checker.latestView;
    for (const machine of sim.machines.values()) machine.isDiskFull = true;
    await assert.rejects(ledger.append('n1'), { code: 'FULL', outcomeUnknown: false, message: /node \d has no room/ });
    // Now the nodes know, and ask first.
    await assert.rejects(ledger.append('n1'), {
      code: 'FULL',
      message: /disk of node \d is full: this needs \d+ bytes/,
    });
    const deletion = packFields([textField(1), packFields([textField('c'), undefined])]);
    await sim.finish(client.session.perform([2, 2], 'ledger', Operation.persistentCommit, NOTHING, deletion, {}));
    for (const machine of sim.machines.values()) machine.isDiskFull = false;
    await ledger.append('n2');
    assert.equal(await ledger.read('n0'), ' 1 4');
    assert.equal(sim.checker.latestView.generation, generation);
  },
);

/** Only n0 is left with the second commit, and it is down. The others cannot tell, and serve the first. */
async function rollBack(sim) {
  const ledger = ledgerOf(sim);
  await ledger.append('n0');
  const snapshot = structuredClone(sim.machines.get('n1').copies);
  await kill(sim, 'n2', ['n0', 'n1']);
  await ledger.append('n0');
  await sim.runFor(100);
  for (const name of ['n0', 'n1']) sim.run(name).end();
  sim.machines.get('n1').copies = snapshot;
  for (const name of ['n1', 'n2']) sim.start(name);
  await settle(sim, ['n1', 'n2']);
  const fresh = ledgerOf(sim);
  assert.equal(await fresh.read('n1'), ' 1');
  return fresh;
}

scenario(test, 'acknowledged commits come back with their node, if the others have made none since', async (sim) => {
  const ledger = await rollBack(sim);
  sim.start('n0');
  await settle(sim, ALL);
  for (const name of ALL) assert.equal(await ledger.read(name), ' 1 2');
});

scenario(test, 'acknowledged commits are set aside, if the others have gone on without them', async (sim) => {
  const ledger = await rollBack(sim);
  await ledger.append('n1');
  sim.start('n0');
  await settle(sim, ALL);
  assert.equal(await ledger.read('n0'), ' 1 1');
  const [kept] = sim.machines.get('n0').copies.setAside;
  assert.equal(Buffer.from(kept.entries.get('a')).toString(), ' 1 2');
  assert.match(reportOf(sim, 'n0').warnings.join(), /had acknowledged commits .* it is kept in/);
});

scenario(test, 'a directory that is older than another member remembers counts as lost', async (sim) => {
  const ledger = ledgerOf(sim);
  await ledger.append('n0');
  const snapshot = structuredClone(sim.machines.get('n1').copies);
  await sim.finish(sim.administer('n0', { action: 'recover' }));
  await settle(sim, ALL);
  await kill(sim, 'n2', ['n0', 'n1']);
  await ledger.append('n0');
  for (const name of ['n0', 'n1']) sim.run(name).end();
  sim.machines.get('n1').copies = snapshot;
  for (const name of ['n1', 'n2']) sim.start(name);
  await assert.rejects(ledger.read('n2'), { code: 'UNAVAILABLE', message: /intact data directory/ });
  sim.start('n0');
  await settle(sim, ALL);
  assert.equal(await ledger.read('n1'), ' 1 2');
});

scenario(test, 'with two copies of three lost, all voters serve the third, with a warning', async (sim) => {
  const ledger = ledgerOf(sim);
  await ledger.append('n0');
  for (const name of ALL) sim.run(name).end();
  for (const name of ['n0', 'n1']) {
    sim.machines.get(name).copies = undefined;
    sim.start(name);
  }
  await assert.rejects(ledger.read('n0'), { code: 'UNAVAILABLE', message: /intact data directory/ });
  sim.start('n2');
  await settle(sim, ALL);
  assert.equal(await ledger.read('n0'), ' 1');
  assert.match(reportOf(sim, 'n2').warnings.join(), /commits may be lost: the data of node 0, 1 is gone/);
});

scenario(test, 'a commit that survived is not sent again after two later ones', async (sim) => {
  const ledger = ledgerOf(sim);
  await ledger.append('n0');
  await sim.runFor(100);
  sim.network.holds = (frame, pipe) => frame.type === Peer.committed && pipe.target.run.name === 'n2';
  const outcome = ledger.begin('n2').catch((error) => error);
  await sim.runUntil('the commit', () => ALL.every((name) => sequenceOn(sim, name) === 2));
  await sim.runFor(50);
  // In each of two generations, n2 syncs but hears nothing more, and n0 writes a commit that n2 takes in the next.
  const isUnheard = (frame, { source, target }) =>
    target.run.name === 'n2' && frame.type === (source.run.name === 'n0' ? Peer.apply : Peer.synced);
  for (const sequence of [3, 4]) {
    const { generation } = sim.checker.latestView;
    const before = sim.network.holds;
    sim.network.holds = (frame, pipe) => (pipe.generation <= generation ? before(frame, pipe) : isUnheard(frame, pipe));
    void sim.administer('n0', { action: 'recover' });
    await sim.runUntil(
      'the next generation',
      () => sim.run('n0').shards[0].routes.generation > generation && replicaOf(sim, 'n0').isReady,
    );
    ledger.begin('n0').catch(() => {});
    await sim.runUntil('a later commit', () => sequenceOn(sim, 'n0') === sequence);
  }
  const { generation } = sim.checker.latestView;
  const before = sim.network.holds;
  sim.network.holds = (frame, pipe) => pipe.generation <= generation && before(frame, pipe);
  void sim.administer('n0', { action: 'recover' });
  assert.equal(await sim.finish(outcome), undefined);
  assert.equal(await ledger.read('n2'), ' 1 2 3 4');
});

scenario(test, 'when every disk hangs, a commit and the reads behind it end', async (sim) => {
  const ledger = ledgerOf(sim);
  await ledger.append('n0');
  for (const machine of sim.machines.values()) machine.diskHungUntilMs = Infinity;
  const outcome = ledger.begin('n1').catch((error) => error);
  await sim.runFor(500);
  await assert.rejects(ledger.read('n2', 25_000), { code: 'UNAVAILABLE', message: /disk has not answered/ });
  assert.equal((await sim.finish(outcome)).outcomeUnknown, true);
});
