import assert from 'node:assert/strict';
import { test } from 'node:test';
import { code, settled } from '../support/cluster.js';
import { NodeProcess, processCluster } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';

const hold = (node, key) =>
  node.run(async ({ db, kept }, name) => {
    kept[name] = await db.fetchLocked(name);
    return kept[name].fence;
  }, key);
const finish = (node, key) => node.run(({ kept }, name) => kept[name].storeUnlock('done'), key);
const isAborted = (node, key) => node.run(({ kept }, name) => kept[name].signal.aborted, key);

test('a cluster goes on through a crash, a freeze and the loss of its majority', async (t) => {
  const nodes = await processCluster(t);

  await t.test(
    'the leader is killed: its lock is freed, a survivor keeps its own, and pieces are supplied again',
    async () => {
      const { leader } = await nodes[0].status();
      const survivor = nodes[(leader + 1) % 3];
      await survivor.run(async ({ db }) => {
        await db.supplyOnRecovery(() => [['opens', 'mine']]);
      });
      await nodes[leader].run(({ db }) => db.store('opens', 'mine and theirs'));
      const lostFence = await hold(nodes[leader], 'theirs');
      await hold(survivor, 'mine');
      const waiting = hold(survivor, 'theirs');
      await survivor.run(({ events }) => {
        events.splice(0);
      });
      await nodes[leader].kill();
      assert.ok((await waiting) > lostFence);
      await Promise.all([finish(survivor, 'mine'), finish(survivor, 'theirs')]);
      assert.equal(await survivor.run(async ({ db, text }) => text(await db.fetch('opens'))), 'mine');
      assert.equal((await settled([survivor], 2)).nodes[leader].state, 'disconnected');
      const events = await survivor.run((context) => context.events);
      assert.deepEqual(
        events.map(({ event }) => event),
        ['nodeDown', 'recoveryStarted', 'recoveryFinished'],
      );
      assert.deepEqual([events[0].id, events[0].orderly], [leader, false]);
      nodes[leader] = new NodeProcess(t, nodes[leader].options);
      await nodes[leader].started;
      await settled(nodes);
    },
  );

  await t.test('a frozen holder cannot write when it wakes, and rejoins by itself', async () => {
    await hold(nodes[1], 'frozen');
    nodes[1].child.kill('SIGSTOP');
    await nodes[0].run(({ db }) => db.store('frozen', 'from the survivor'));
    const late = finish(nodes[1], 'frozen');
    nodes[1].child.kill('SIGCONT');
    await assert.rejects(late, code('LOCK_LOST'));
    assert.ok(await isAborted(nodes[1], 'frozen'));
    assert.equal(await nodes[1].run(async ({ db, text }) => text(await db.fetch('frozen'))), 'from the survivor');
    await settled(nodes);
  });

  await t.test('an application that blocks its event loop for ten seconds keeps its node and its lock', async () => {
    const { generation } = await settled(nodes);
    await hold(nodes[2], 'blocked');
    const blocking = nodes[2].run(() => {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 10_000);
    });
    for (let i = 0; i < 100; i++) await nodes[i % 2].run(({ db }, key) => db.store(key, 'meanwhile'), `key ${i >> 1}`);
    await blocking;
    await finish(nodes[2], 'blocked');
    assert.equal((await settled(nodes)).generation, generation);
  });

  await t.test('a minority stops granting, aborts its signals and says why', async () => {
    await hold(nodes[0], 'alone');
    await Promise.all([nodes[1].kill(), nodes[2].kill()]);
    await waitFor('the signal', () => isAborted(nodes[0], 'alone'));
    await assert.rejects(
      nodes[0].run(({ db }) => db.fetch('frozen')),
      { ...code('UNAVAILABLE'), message: /no majority/ },
    );
    assert.match((await nodes[0].status()).reason, /reaches 1 of 3 voters/);
    await new NodeProcess(t, nodes[1].options).started;
    await settled([nodes[0]], 2);
    await hold(nodes[0], 'alone');
  });
});
