// Programs that were written against a release keep working, and so do its clusters, directories and backups.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import { before, describe, test } from 'node:test';
import { daemon, daemonCluster, untilFormed, untilOrLogs } from '../support/daemons.js';
import { temporaryDirectory } from '../support/environment.js';
import { commandOf, contentsOf, FUNCTIONS, makeEveryCall, runEveryCommand, SECRET } from './calls.js';
import { startLoad } from './load.js';
import { build, needsHistory, RELEASES, today } from './releases.js';

/** Long enough that a node can be frozen during a call, and not be excluded. */
const LONG_LEASE = ['--lease-ms', '3000'];

const clusterOf = (t, { main }, flags = []) =>
  daemonCluster(t, { main, secret: SECRET, flags: [...FUNCTIONS, ...flags] });

/** Programs of the first release go by the message, and later ones by the property. */
function unknownOutcome({ library }) {
  const hasProperty = 'outcomeUnknown' in new library.MainzError('BUSY', '');
  return { name: 'MainzError', message: /^the outcome is unknown/, ...(hasProperty && { outcomeUnknown: true }) };
}

async function clientOf(t, { library }, node) {
  const client = await library.connect(node.gateway, { secret: SECRET });
  t.after(() => client.close());
  return client;
}

async function expectUnknownOutcomes(t, caller, [gateway, owner]) {
  const database = await (await clientOf(t, caller, gateway)).attach('doubts');
  await (await owner.attach('doubts')).store('n', '0');
  const held = await database.fetchLocked('held', { leaseMs: 30_000 });
  await assert.rejects(database.call('held', 'add', '1', { timeoutMs: 0 }), (error) => {
    return error.code === 'BUSY' && error.outcomeUnknown !== true;
  });

  await owner.freeze();
  const waits = [{ timeoutMs: 200 }, { signal: AbortSignal.timeout(200) }];
  const calls = waits.map((wait) => assert.rejects(database.call('n', 'add', '1', wait), unknownOutcome(caller)));
  await Promise.all(calls).finally(() => owner.signal('SIGCONT'));

  await gateway.freeze();
  const storing = assert.rejects(held.storeUnlock('perhaps'), unknownOutcome(caller));
  // The client writes to its socket at the end of the turn.
  await new Promise(setImmediate);
  await gateway.kill();
  await storing;
}

async function expectEverythingWorks(t, caller, server) {
  const nodes = await clusterOf(t, server, LONG_LEASE);
  await makeEveryCall(t, caller, nodes.slice(0, 2));
  await t.test('commands', () => runEveryCommand(caller, nodes[0]));
  await t.test('unknown outcomes', (t) => expectUnknownOutcomes(t, caller, nodes));
}

async function fenceOf(node) {
  return (await node.attach('fences')).withLock('key', ({ fence }) => fence);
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
  const oldBackup = join(temporaryDirectory(), 'old');
  await commandOf(release, nodes[0])(['backup', name, oldBackup]);
  const [fence, formed] = [await fenceOf(nodes[0]), await untilFormed(nodes)];
  await Promise.all(nodes.map((node) => node.stop(stopSignal)));

  const mainz = commandOf(today, nodes[0]);
  for (const node of nodes) node.start({ main: today.main });
  const names = ({ nodes }) => nodes.map(({ id, name }) => [id, name]);
  assert.deepEqual(names(await untilFormed(nodes)), names(formed));
  assert.ok((await fenceOf(nodes[0])) > fence);
  await mainz(['restore', 'from the old backup', oldBackup]);
  for (const node of nodes) {
    for (const each of [name, 'from the old backup'])
      assert.deepEqual(await contentsOf(await node.attach(each, { persistent: true })), contents, each);
  }
  await (await nodes[0].attach(name, { persistent: true })).store('written', 'today');
}

for (const entry of RELEASES) {
  describe(entry.name, { skip: needsHistory(entry) }, () => {
    let release;
    before(async () => (release = await build(entry)));

    test('everything that it exported is still there', () => {
      for (const part of ['library', 'files']) {
        const missing = Object.keys(release[part]).filter((name) => !(name in today[part]));
        assert.deepEqual(missing, []);
      }
    });

    test("its client and its command work with today's nodes", (t) => expectEverythingWorks(t, release, today));

    test("today's client and command work with its nodes", (t) => expectEverythingWorks(t, today, release));

    test('its cluster is upgraded one node at a time under load, and loses nothing', async (t) => {
      const nodes = await clusterOf(t, release);
      const load = await startLoad(t, [release, today], nodes);
      const replace = async (node, { main }) => {
        await load.advances();
        assert.equal(await node.stop(), 0, node.log);
        // The node misses commits, and has to fetch them from the others.
        await load.advances();
        node.start({ main });
        await untilFormed(nodes);
      };
      const protocols = () => Promise.all(nodes.map(async (node) => (await node.status()).protocol));

      // Each is the leader when its turn comes, so that each release leads the other.
      await replace(nodes[0], today);
      await replace(nodes[1], today);
      await makeEveryCall(t, release, nodes.slice(1));
      assert.deepEqual(await protocols(), Array(3).fill(release.protocol));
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
      for (const node of nodes) assert.doesNotMatch(node.log, /"event":"exclusion"|was broken by/);

      if (release.protocol === today.protocol) return;
      await nodes[2].restart({ main: release.main });
      assert.equal(await nodes[2].exited(), 64);
      assert.match(nodes[2].log, /upgrade this node/);
      nodes[2].start({ main: today.main });
      await untilFormed(nodes);
      await load.expectSums(nodes[2]);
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
