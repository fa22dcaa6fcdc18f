import assert from 'node:assert/strict';
import { test } from 'node:test';
import { ClusterLink } from '../../dist/net/ocfs2/cluster-link.js';

/** A daemon in a volume's group, to which the test gives the changes of node 2. */
async function mounted(t) {
  t.mock.timers.enable({ apis: ['setTimeout'] });
  let listener;
  const self = { id: 'self' };
  const connection = {
    groupMembers: async () => [],
    async joinGroup(name, { onChange }) {
      listener = onChange;
      return { self, members: [self], signal: new AbortController().signal, leave: async () => {} };
    },
  };
  const downs = [];
  const card = { cluster: 'home', nodeNumber: 1, locking: { major: 1, minor: 0 } };
  const link = await ClusterLink.open(connection, card, { nodeDown: (uuid, number) => downs.push(number) });
  const leave = await link.joinVolume('A');
  const member = { data: Buffer.from(JSON.stringify({ ...link.card, nodeNumber: 2 })) };
  return { downs, leave, change: (kind) => listener({ kind, member }) };
}

for (const kind of ['failed', 'nodeDown']) {
  test(`after ${kind}, the other daemon has a second to exit`, async (t) => {
    const { downs, change } = await mounted(t);
    change(kind);
    t.mock.timers.tick(999);
    assert.deepEqual(downs, []);
    t.mock.timers.tick(1);
    assert.deepEqual(downs, [2]);
  });
}

test('a node that is back is reported at once, and not again', async (t) => {
  const { downs, change } = await mounted(t);
  change('nodeDown');
  change('joined');
  assert.deepEqual(downs, [2]);
  t.mock.timers.tick(1000);
  assert.deepEqual(downs, [2]);
});

test('a failure that arrives with the unmount gives no notice later', async (t) => {
  const { downs, change, leave } = await mounted(t);
  await leave();
  change('failed');
  t.mock.timers.tick(1000);
  assert.deepEqual(downs, []);
});
