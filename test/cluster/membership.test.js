import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startNode } from '../../dist/index.js';
import { cluster, code, freeAddresses, node, settled, text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

const keys = Array.from({ length: 300 }, (_, i) => `key ${i}`);

async function fill(started, value) {
  const db = await started.attach('test');
  await Promise.all(keys.map((key) => db.store(key, value + key)));
}

async function expectAll(started, value) {
  const db = await started.attach('test');
  for (const key of keys) assert.equal(text(await db.fetch(key)), value + key);
}

test('the membership changes without losing a record', async (t) => {
  const options = [0, 1, 2].map(() => ({ dataDir: temporaryDirectory() }));
  const { nodes, peers } = await cluster(t, options);
  const stateOf = async (id) => (await nodes[0].status()).nodes[id].state;

  await t.test('a rolling restart, with one node back at another address', async () => {
    const [moved] = await freeAddresses(1);
    for (const [i, listen] of [peers[0], peers[1], moved].entries()) {
      await fill(nodes[i], `round ${i}`);
      await nodes[i].close();
      nodes[i] = await node(t, { ...options[i], listen, peers });
      await expectAll(nodes[i], `round ${i}`);
    }
    const status = await settled(nodes);
    assert.deepEqual([status.nodes[2].name, status.nodes[2].address], [peers[2], moved]);
  });

  await t.test('stop, continue, ban, unban, disable and enable', async () => {
    for (const [command, state, undo] of [
      [{ action: 'stop' }, 'stopped', 'continue'],
      [{ action: 'ban', durationMs: 60_000 }, 'banned', 'unban'],
    ]) {
      await fill(nodes[1], state);
      await nodes[0].administer({ ...command, node: 1 });
      assert.equal(await stateOf(1), state);
      await assert.rejects(fill(nodes[1], 'refused'), { ...code('UNAVAILABLE'), message: new RegExp(state) });
      await nodes[1].administer({ action: undo });
      await settled(nodes);
      await expectAll(nodes[1], state);
    }
    await nodes[2].administer({ action: 'disable', node: peers[1] });
    await waitFor('disabled', async () => (await stateOf(1)) === 'disabled');
    await fill(nodes[1], 'disabled');
    await nodes[0].administer({ action: 'enable', node: '1' });
    assert.equal(await stateOf(1), 'ok');
    for (const bad of [{ action: 'stop', node: 9 }, { action: 'ban' }, { action: 'explode' }, null]) {
      await assert.rejects(nodes[0].administer(bad), code('INVALID'));
    }
  });

  await t.test('a node joins through the second member that it tries, votes, and is removed', async () => {
    const [listen, nobody] = await freeAddresses(2);
    const fourth = await node(t, { listen, join: [nobody, peers[1]] });
    await waitFor('a fourth voter', async () => (await nodes[0].status()).nodes[3].voter);
    await fill(fourth, 'joined');
    await nodes[0].administer({ action: 'remove', node: listen });
    assert.match((await fourth.closed).message, /has been removed/);
    assert.equal((await settled(nodes)).nodes.length, 3);
    await expectAll(nodes[2], 'joined');
  });

  await t.test('a stranger, a twin and a node with other settings are refused', async () => {
    const { generation } = await settled(nodes);
    const [a, b, c, d] = await freeAddresses(4);
    const twinDir = temporaryDirectory();
    writeFileSync(join(twinDir, 'node.json'), readFileSync(join(options[1].dataDir, 'node.json')));
    await Promise.all([
      assert.rejects(startNode({ listen: a, peers: [a, peers[0]] }), {
        ...code('INVALID'),
        message: /another cluster/,
      }),
      assert.rejects(startNode({ listen: b, dataDir: twinDir }), { ...code('INVALID'), message: /has the identity/ }),
      assert.rejects(startNode({ listen: c, join: [peers[0]], secret: 's' }), code('UNAUTHORIZED')),
      assert.rejects(
        startNode({ listen: d, join: [peers[0]], clusterLock: join(twinDir, 'lock') }),
        /arbitrated by a majority/,
      ),
      assert.rejects(startNode({ dataDir: options[0].dataDir }), /in use by another node/),
    ]);
    assert.equal((await settled(nodes)).generation, generation);
  });
});

test('a node with another secret is refused', async (t) => {
  const [first, second] = await freeAddresses(2);
  await node(t, { listen: first, secret: 'right' });
  await assert.rejects(startNode({ listen: second, join: [first], secret: 'wrong' }), {
    ...code('UNAUTHORIZED'),
    message: /another secret/,
  });
  await assert.rejects(startNode({ listen: second, join: [first] }), {
    ...code('UNAUTHORIZED'),
    message: /needs a secret/,
  });
});

test('with a data directory, fences rise across a restart, and a damaged file is named', async (t) => {
  const dataDir = temporaryDirectory();
  const fence = async () => {
    const started = await node(t, { dataDir });
    // Runs the generation ahead of the calendar, which would otherwise keep it rising by itself.
    for (let i = 0; i < 5; i++) await started.administer({ action: 'recover' });
    const record = await (await started.attach('test')).fetchLocked('k');
    await started.close();
    return record.fence;
  };
  assert.ok((await fence()) + (5n << 32n) <= (await fence()));
  writeFileSync(join(dataDir, 'node.json'), '{"format":1,');
  await assert.rejects(startNode({ dataDir }), { ...code('INVALID'), message: /node\.json cannot be read/ });
  writeFileSync(join(dataDir, 'node.json'), '{"format":2}');
  await assert.rejects(startNode({ dataDir }), /needs a later version/);
});
