import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from '../../dist/index.js';
import { cluster, code, text } from '../support/cluster.js';
import { processCluster } from '../support/node-process.js';
import { waitFor } from '../support/wait.js';
import { inBothWays } from '../support/ways.js';

async function join(connection, name, data, options) {
  const seen = [];
  const onChange = ({ kind, member }) => seen.push(`${text(member.data)} ${kind}`);
  return { seen, group: await connection.joinGroup(name, { data, onChange, ...options }) };
}

test('groups', (t) =>
  inBothWays(t, async (t, { way, connections, nodes }) => {
    await t.test('every member sees the same changes in the same order, through recoveries', async () => {
      const watchers = [];
      for (const [i, connection] of connections.entries()) watchers.push(await join(connection, way, `watcher ${i}`));
      const visit = async (connection, i) => {
        for (let round = 0; round < 20; round++) await (await join(connection, way, `${i}.${round}`)).group.leave();
      };
      const recover = () => nodes[0].administer({ action: 'recover' });
      await Promise.all([...connections.map(visit), recover().then(recover)]);
      await waitFor('the last change', () => watchers.every(({ seen }, i) => seen.length === 123 - i));
      for (const [i, { seen }] of watchers.entries()) assert.deepEqual(seen, watchers[0].seen.slice(i));
      const listed = await connections[1].groupMembers(way);
      assert.deepEqual(listed, watchers[2].group.members);
      assert.deepEqual(
        listed.map(({ node, data }) => `${node}: ${text(data)}`),
        ['0: watcher 0', '1: watcher 1', '2: watcher 2'],
      );
      await watchers[0].group.leave();
      assert.equal(watchers[0].group.signal.reason.code, 'CLOSED');
      assert.equal((await connections[2].groupMembers(way)).length, 2);
    });

    await t.test('bad input is refused', async () => {
      for (const name of ['', 'x'.repeat(256), 7])
        await assert.rejects(connections[0].joinGroup(name), code('INVALID'));
      await assert.rejects(connections[0].joinGroup('g', { data: Buffer.alloc(1025) }), code('TOO_LARGE'));
    });
  }));

test('a close is a leave, a lapsed client has failed, and a killed node is down', async (t) => {
  const nodes = await processCluster(t, Array(3).fill({ serve: '127.0.0.1:0' }));
  const gateways = await Promise.all(nodes.map((each) => each.run(({ node }) => node.gatewayAddress)));
  const [watching, closing] = await Promise.all([connect(gateways[1]), connect(gateways[2])]);
  t.after(() => watching.close());
  const { seen } = await join(watching, 'g', 'watcher');
  const ends = () => seen.filter((change) => !change.endsWith('joined'));

  await join(closing, 'g', 'closing');
  await closing.close();
  const reason = await nodes[2].run(async ({ mainz, node }) => {
    const client = await mainz.connect(node.gatewayAddress);
    const { signal } = await client.joinGroup('g', { data: 'stalled', leaseMs: 500 });
    const isListed = async () => (await node.groupMembers('g')).some(({ node }) => node === 2);
    while (await isListed()) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1000);
    if (!signal.aborted) await new Promise((resolve) => signal.addEventListener('abort', resolve));
    return signal.reason.code;
  });
  assert.equal(reason, 'LOCK_LOST');
  await nodes[0].run(({ node }) => node.joinGroup('g', { data: 'killed' }).then(() => {}));
  await nodes[0].kill();
  await waitFor('three ends', () => ends().length === 3);
  assert.deepEqual(ends(), ['closing left', 'stalled failed', 'killed nodeDown']);
});

test('a node that is closed in the middle of a recovery has left its groups', async (t) => {
  const { nodes } = await cluster(t);
  const { seen } = await join(nodes[0], 'g', 'watcher');
  await join(nodes[2], 'g', 'closing');
  const recovering = nodes[0].administer({ action: 'recover' });
  await new Promise((resolve) => nodes[2].once('recoveryStarted', resolve));
  await Promise.all([nodes[2].close(), recovering]);
  await waitFor('the end', () => seen.length === 3);
  assert.equal(seen[2], 'closing left');
});
