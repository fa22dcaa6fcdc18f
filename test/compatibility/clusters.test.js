// A release's cluster upgrades one node at a time, and its data directories and backups open.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { text } from '../support/cluster.js';
import { daemon, daemonCluster, leaderOf, untilFormed, untilOrLogs } from '../support/daemons.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { startEtcd } from '../support/etcd.js';
import { clientOf, clusterOf, commandOf, contentsOf, makeEveryCall, SECRET } from './calls.js';
import { startLoad } from './load.js';
import { build, needsHistory, RELEASES, today } from './releases.js';

async function fenceOf(node) {
  return (await node.attach('fences')).withLock('key', ({ fence }) => fence);
}

/** Waits until the client's locks are spread over all nodes. Without routing, its one gateway would hold them all. */
async function expectRouting(client, nodes) {
  const database = await client.attach('routed');
  const keys = Array.from({ length: 60 }, (_, i) => `key ${i}`);
  await untilOrLogs(nodes, 'locks at every node', () =>
    database.withLocks(keys, async () => {
      const locks = (await client.locks()).filter((lock) => lock.database === 'routed' && lock.holder !== null);
      return new Set(locks.map(({ holder }) => holder.node)).size === nodes.length;
    }),
  );
}

/** Attaching through `gateway` must name the old node, and no other. */
async function expectNoReplication(gateway, old, nodes) {
  await assert.rejects(gateway.attach('jobs', { replicated: true }), (error) => {
    assert.equal(error.code, 'UNAVAILABLE', error.message);
    const named = nodes.filter(({ address }) => error.message.includes(`(${address})`));
    assert.deepEqual(
      named.map(({ address }) => address),
      [old.address],
      error.message,
    );
    return true;
  });
}

/** So must HTTP and the commands. */
async function expectNoReplicatedRequests(nodes, oldNode) {
  const namesIt = (message) => assert.ok(message.includes(`(${oldNode.address})`), message);
  const signal = AbortSignal.timeout(60_000);
  const response = await nodes[0].http('/v1/db/jobs/key?replicated=true', { method: 'PUT', body: 'value', signal });
  assert.equal(response.status, 503);
  namesIt((await response.json()).message);
  for (const { gateway } of [nodes[0], oldNode]) {
    const { code, stderr } = await nodes[0].run(['lock', '-g', gateway, '--replicated', 'key', '--', 'true']);
    assert.equal(code, 69, stderr);
    namesIt(stderr);
  }
  // The release takes this for the name of a volatile database, and both must mean the same one.
  const path = '/v1/db/mainz:replicated:jobs/key';
  assert.equal((await oldNode.http(path, { method: 'PUT', body: 'volatile', signal })).status, 204);
  assert.equal(await (await nodes[0].http(path, { signal })).text(), 'volatile');
}

/** Has the release write to these nodes and back them up, and today's code open what it left. */
async function expectFilesOpen(t, release, nodes, stopSignal) {
  const contents = Object.fromEntries(Array.from({ length: 500 }, (_, i) => [`key ${i}`, 'ü'.repeat(i * 5)]));
  const name = 'a name: with ünusual letters';
  const database = await (await clientOf(t, release, nodes[0])).attach(name, { persistent: true });
  await database.store('deleted', 'soon');
  await database.transaction((transaction) => {
    for (const [key, value] of Object.entries(contents)) transaction.store(key, value);
    transaction.delete('deleted');
  });
  const [oldBackup, newBackup] = ['old', 'new'].map((file) => join(temporaryDirectory(), file));
  await commandOf(release, nodes[0])(['backup', name, oldBackup]);
  const [fence, formed] = [await fenceOf(nodes[0]), await untilFormed(nodes)];
  await Promise.all(nodes.map((node) => node.stop(stopSignal)));

  const mainz = commandOf(today, nodes[0]);
  await mainz(['backup', name, newBackup, '--data-dir', nodes.at(-1).dataDir]);
  for (const node of nodes) node.start({ main: today.main });
  const names = ({ nodes }) => nodes.map(({ id, name }) => [id, name]);
  assert.deepEqual(names(await untilFormed(nodes)), names(formed));
  assert.ok((await fenceOf(nodes[0])) > fence);
  await mainz(['restore', 'from the old backup', oldBackup]);
  await mainz(['restore', 'from the old directory', newBackup]);
  for (const node of nodes) {
    for (const each of [name, 'from the old backup', 'from the old directory'])
      assert.deepEqual(await contentsOf(await node.attach(each, { persistent: true })), contents, each);
  }
  await (await nodes[0].attach(name, { persistent: true })).store('written', 'today');
}

for (const entry of RELEASES) {
  describe(entry.name, { skip: needsHistory(entry) }, () => {
    let release;
    before(async () => {
      release = await build(entry);
    });

    test('its cluster is upgraded one node at a time under load, and loses nothing', async (t) => {
      const nodes = await clusterOf(t, release);
      const load = await startLoad(t, [release, today], nodes);
      const gateways = nodes.map(({ gateway }) => gateway);
      const routed = await today.library.connect(gateways, { secret: SECRET, route: true });
      t.after(() => routed.close());
      const idle = Object.fromEntries(Array.from({ length: 50 }, (_, i) => [`key ${i}`, '']));
      let turn = 0;
      const replace = async (node, { main }) => {
        // The counters move away by themselves, since others want them. These move only if they are handed over.
        const database = await node.attach('idle');
        turn++;
        for (const key of Object.keys(idle)) idle[key] = `turn ${turn}`;
        await Promise.all(Object.entries(idle).map(([key, value]) => database.store(key, value)));
        await load.advances();
        assert.equal(await node.stop(), 0, node.log);
        // The node misses commits, and has to fetch them from the others.
        await load.advances();
        node.start({ main });
        await untilFormed(nodes);
        assert.deepEqual(await contentsOf(await node.attach('idle')), idle);
      };
      const protocols = () => Promise.all(nodes.map(async (node) => (await node.status()).protocol));

      // Each is the leader when its turn comes, so that each release leads the other.
      await replace(nodes[0], today);
      await replace(nodes[1], today);
      await makeEveryCall(t, release, nodes.slice(1));
      // One of these clients gets a map with a gap, and the other gets none.
      await makeEveryCall(t, today, nodes.slice(1), { route: true });
      assert.deepEqual(await protocols(), Array(3).fill(release.protocol));
      for (const node of nodes.slice(1)) await expectNoReplication(node, nodes[2], nodes);
      await expectNoReplicatedRequests(nodes, nodes[2]);
      // Until the last node has been upgraded, there is a way back.
      await replace(nodes[1], release);
      await makeEveryCall(t, today, nodes.slice(0, 2).reverse());
      await replace(nodes[1], today);
      assert.deepEqual(await protocols(), Array(3).fill(release.protocol));

      await replace(nodes[2], today);
      await untilOrLogs(nodes, 'the new protocol', async () =>
        (await protocols()).every((each) => each === today.protocol),
      );
      await load.advances();
      await commandOf(release, nodes[2])(['status']);
      await load.stop();
      for (const node of nodes) await load.expectSums(node);
      await expectRouting(routed, nodes);
      await (await nodes[2].attach('jobs', { replicated: true })).store('key', 'backed up');
      for (const node of nodes) assert.doesNotMatch(node.log, /"event":"exclusion"|was broken by/);

      if (release.protocol === today.protocol) return;
      await nodes[2].restart({ main: release.main });
      assert.equal(await nodes[2].exited(), 64);
      assert.match(nodes[2].log, /upgrade this node/);
      nodes[2].start({ main: today.main });
      await untilFormed(nodes);
      await load.expectSums(nodes[2]);
      await nodes[2].kill();
      assert.equal(text(await (await routed.attach('jobs', { replicated: true })).fetch('key')), 'backed up');
    });

    test('its cluster under a lock in etcd is upgraded too', { skip: needs({ programs: ['etcd'] }) }, async (t) => {
      const [{ address }] = await startEtcd(t);
      const flags = ['--cluster-lock', `etcd://${address}/mainz`];
      const nodes = await daemonCluster(t, { main: release.main, secret: SECRET, flags }, 2);
      const load = await startLoad(t, [release, today], nodes);
      const leader = await leaderOf(nodes);
      for (const node of [leader, nodes.find((other) => other !== leader)]) {
        await load.advances();
        assert.equal(await node.stop(), 0, node.log);
        node.start({ main: today.main });
        await untilFormed(nodes);
      }
      await load.stop();
      await load.expectSums(leader);
    });

    describe("today's code opens its data directories and backups", { concurrency: true }, () => {
      test('of a cluster that was killed', async (t) =>
        expectFilesOpen(t, release, await clusterOf(t, release), 'SIGKILL'));

      test('of a lone node that was stopped', async (t) => {
        const node = await daemon(t, { main: release.main, listen: undefined, secret: SECRET });
        await node.start().untilReady();
        await expectFilesOpen(t, release, [node], 'SIGTERM');
      });
    });
  });
}
