import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { text } from '../support/cluster.js';
import { daemon, daemonCluster, leaderOf, untilFormed, untilOrLogs } from '../support/daemons.js';
import { needsSlowDisk, needsSmallDisk, SlowDisk, SmallDisk } from '../support/disks.js';
import { temporaryDirectory } from '../support/environment.js';

const PERSISTENT = { persistent: true };
const allBut = (nodes, node) => nodes.filter((other) => other !== node);

describe('a sick node', { concurrency: 3 }, () => {
  test('a leader whose shard is stuck takes itself out, and SIGTERM ends it', async (t) => {
    const functions = join(temporaryDirectory(), 'functions.mjs');
    writeFileSync(
      functions,
      'export const stick = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);',
    );
    const nodes = await daemonCluster(t, { flags: ['--functions', functions] });
    const stuck = await leaderOf(nodes);
    const healthy = allBut(nodes, stuck);
    const held = await (await healthy[0].attach('jobs')).fetchLocked('held');
    const db = await stuck.attach('jobs');
    await db.store('k', 'v');
    db.call('k', 'stick').catch(() => {});
    const status = await untilFormed(healthy, 15_000);
    assert.match(stuck.log, /takes itself out: one of its shard threads has been stuck/);
    assert.match(stuck.log, /1 record is dropped/);
    assert.deepEqual(status.nodes.map(({ state }) => state).sort(), ['ok', 'ok', 'unhealthy']);
    await held.storeUnlock('still mine');
    assert.equal(await stuck.stop('SIGTERM', 12_000), 0);
  });

  /** The leader's disk gets the fault, and a commit elsewhere must still go through and lose no record. */
  async function commitBeside(t, fault) {
    const nodes = await daemonCluster(t, () => ({ disk: new SlowDisk() }));
    const sick = await leaderOf(nodes);
    const healthy = allBut(nodes, sick);
    await (await sick.attach('jobs')).store('k', 'handed over');
    const ledger = await healthy[0].attach('ledger', PERSISTENT);
    sick.settings.disk[fault]();
    await ledger.store('k', 'committed', { timeoutMs: 15_000 });
    await untilFormed(healthy, 15_000);
    assert.equal(text(await (await healthy[1].attach('jobs')).fetch('k')), 'handed over');
    return { nodes, sick };
  }

  test('a node whose disk hangs hands its records over, and comes back', { skip: needsSlowDisk() }, async (t) => {
    const { nodes, sick } = await commitBeside(t, 'hang');
    assert.match((await sick.status()).reason, /taken itself out: its disk/);
    assert.equal(await sick.isReady(), false);
    sick.settings.disk.heal();
    await untilFormed(nodes);
    assert.equal(text(await (await sick.attach('ledger', PERSISTENT)).fetch('k')), 'committed');
  });

  test('a node whose disk fails hands its records over, and exits', { skip: needsSlowDisk() }, async (t) => {
    const { sick } = await commitBeside(t, 'fail');
    assert.equal(await sick.exited(), 69);
    assert.match(sick.log, /cannot write a persistent database/);
  });

  test('when every disk hangs, locks go on, and SIGTERM ends a node', { skip: needsSlowDisk() }, async (t) => {
    const disk = new SlowDisk();
    const nodes = await daemonCluster(t, { disk });
    const dbs = await Promise.all(nodes.map((node) => node.attach('jobs')));
    const held = await dbs[0].fetchLocked('k');
    const ledger = await nodes[0].attach('ledger', PERSISTENT);
    disk.hang();
    ledger.store('k', 'v').catch(() => {});
    await Promise.all(nodes.map((node) => node.logged(/its disk has not finished a write/)));
    await held.storeUnlock('stored');
    for (const db of dbs) assert.equal(await db.withLock('k', ({ value }) => text(value)), 'stored');
    assert.equal(await nodes[2].stop('SIGTERM', 12_000), 69);
    assert.match(nodes[2].log, /the handover failed: 1 record is dropped/);
    for (const { log } of nodes.slice(0, 2)) assert.doesNotMatch(log, /takes itself out/);
  });

  test('with syncs of a second, a failover costs the survivors no lock', { skip: needsSlowDisk() }, async (t) => {
    const disk = new SlowDisk();
    const nodes = await daemonCluster(t, { disk });
    const leader = await leaderOf(nodes);
    const survivors = allBut(nodes, leader);
    const held = await Promise.all(survivors.map(async (node, i) => (await node.attach('jobs')).fetchLocked(`k${i}`)));
    disk.slow(1000);
    await leader.kill();
    await untilFormed(survivors);
    for (const record of held) await record.storeUnlock('still mine');
  });

  test(
    'a disk without a free block still takes new generations and a restart',
    { skip: needsSmallDisk() },
    async (t) => {
      const disk = await SmallDisk.create(8 << 20);
      const node = (await daemon(t, { disk, listen: undefined })).start();
      await node.untilReady();
      const client = await node.connect();
      await client.administer({ action: 'recover' });
      for (let i = 0; i < 3; i++) {
        disk.fill();
        await client.administer({ action: 'recover' });
      }
      await node.stop();
      disk.fill();
      node.start();
      await untilOrLogs([node], 'it to serve', async () => (await node.status()).serving);
      await (await node.attach('jobs')).store('k', 'v');
    },
  );
});

describe('leaving', { concurrency: 2 }, () => {
  test('the only node keeps its records from stop to continue', async (t) => {
    const node = (await daemon(t, { listen: undefined })).start();
    await node.untilReady();
    await node.run(['put', 'k', 'kept']);
    assert.equal((await node.run(['stop'])).code, 0);
    assert.match((await node.run(['status'])).stdout, /it is stopped[^]*keeps them/);
    assert.equal((await node.run(['continue'])).code, 0);
    await node.untilReady();
    assert.equal((await node.run(['get', 'k'])).stdout.trim(), 'kept');
  });

  test('a handover that fails shows in the exit code, and a shutdown of all does not', async (t) => {
    const nodes = await daemonCluster(t);
    const [cutOff, ...others] = nodes;
    const db = await cutOff.attach('jobs');
    for (const key of ['a', 'b', 'c']) await db.store(key, 'v');
    for (const node of others) node.signal('SIGSTOP');
    assert.equal(await cutOff.stop('SIGTERM', 12_000), 69);
    assert.match(cutOff.log, /the handover failed: 3 records are dropped/);
    for (const node of others) node.signal('SIGCONT');
    await untilFormed([cutOff.start(), ...others]);
    for (const [i, node] of nodes.entries()) await (await node.attach('jobs')).store(`k${i}`, 'v');
    for (const node of nodes) assert.equal(await node.stop(), 0);
    assert.match(nodes[2].log, /3 records are dropped/);
  });
});
