import assert from 'node:assert/strict';
import { existsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startNode } from '../../dist/index.js';
import { code, freeAddresses, node, settled } from '../support/cluster.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { startEtcd } from '../support/etcd.js';
import { NodeProcess, processCluster } from '../support/node-process.js';

const HELPER = '/usr/libexec/ctdb/ctdb_mutex_fcntl_helper';

async function etcdLock(t) {
  const [[nobody], [member]] = await Promise.all([freeAddresses(1), startEtcd(t)]);
  return `etcd://${nobody},${member.address}/mainz/lock`;
}

const locks = {
  'a lock file': { make: () => join(temporaryDirectory(), 'lock') },
  "CTDB's mutex helper": {
    programs: ['ctdbd'],
    make: () => {
      assert.ok(existsSync(HELPER));
      return `!${HELPER} ${join(temporaryDirectory(), 'lock')}`;
    },
  },
  etcd: { programs: ['etcd'], make: etcdLock },
};

for (const [kind, { programs, make }] of Object.entries(locks)) {
  test(`under ${kind}, one of two nodes goes on when the other is killed`, { skip: needs({ programs }) }, async (t) => {
    const options = { clusterLock: await make(t), clusterLockDelayMs: 500 };
    const nodes = await processCluster(t, [options, options]);
    const { leader } = await settled(nodes);
    const survivor = nodes[1 - leader];
    await survivor.run(({ db }) => db.store('kept', 'yes'));
    const fence = await nodes[leader].run(async ({ db }) => (await db.fetchLocked('k')).fence);
    await nodes[leader].kill();
    assert.equal((await settled([survivor], 1)).leader, 1 - leader);
    assert.ok((await survivor.run(({ db }) => db.withLock('k', (record) => record.fence))) > fence);
    const back = new NodeProcess(t, nodes[leader].options);
    await back.started;
    await survivor.leave();
    await settled([back], 1);
    assert.equal(await back.run(async ({ db, text }) => text(await db.fetch('kept'))), 'yes');
  });
}

test('a lock file that is not shared is named', async (t) => {
  const peers = await freeAddresses(2);
  const [shared, separate] = [0, 1].map(() => join(temporaryDirectory(), 'lock'));
  const first = await node(t, { listen: peers[0], peers, clusterLock: shared });
  const second = async () => {
    throw await (
      await startNode({ listen: peers[1], peers, clusterLock: separate })
    ).closed;
  };
  await assert.rejects(second, { ...code('INVALID'), message: new RegExp(`${separate} is not shared`) });
  await settled([first], 1);
});

test('a cluster lock that cannot work is refused at the start', async () => {
  const precious = join(temporaryDirectory(), 'notes.txt');
  writeFileSync(precious, 'not a lock');
  for (const clusterLock of [
    precious,
    join(precious, 'below'),
    `!${precious}`,
    'etcd://host',
    'zookeeper://host/key',
  ]) {
    await assert.rejects(startNode({ clusterLock }), { ...code('INVALID'), message: /^clusterLock/ });
  }
});
