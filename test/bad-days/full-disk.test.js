import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { statSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { packFields } from '../../dist/api/operations.js';
import { fileNameOf, verify } from '../../dist/workers/persistent/files.js';
import { LmdbStore } from '../../dist/workers/persistent/lmdb-store.js';
import { text } from '../support/cluster.js';
import { daemonCluster, untilFormed, untilOrLogs } from '../support/daemons.js';
import { needsSmallDisk, SmallDisk } from '../support/disks.js';

const PERSISTENT = { persistent: true };
const MIB = 2 ** 20;

async function clusterOn(t, sizeBytes) {
  const disks = await Promise.all([0, 1, 2].map(() => SmallDisk.create(sizeBytes)));
  const nodes = await daemonCluster(t, (i) => ({ disk: disks[i] }));
  return { disks, nodes, db: await nodes[0].attach('data', PERSISTENT) };
}

/** Stores until that is refused, and returns how many went in. */
async function fill(db, prefix, valueBytes) {
  for (let count = 0; count < 10_000; count++) {
    const error = await db.store(`${prefix}${count}`, randomBytes(valueBytes)).catch((refusal) => refusal);
    if (error === undefined) continue;
    assert.deepEqual([error.code, error.outcomeUnknown], ['FULL', false]);
    assert.match(error.message, /^the disk of node \d is full: this needs \d+ bytes, and it has room for \d+/);
    assert.equal(await db.fetch(`${prefix}${count}`), undefined);
    return count;
  }
  assert.fail('the disks never filled');
}

describe('a full disk', { skip: needsSmallDisk(), concurrency: 2 }, () => {
  test('refuses stores, takes deletes, and then has their room again', async (t) => {
    const { disks, nodes, db } = await clusterOn(t, 12 * MIB);
    const { generation } = await nodes[0].status();
    // More keys than the log holds, so that a new disk needs a whole copy.
    await db.transaction((tx) => {
      for (let i = 0; i < 700; i++) tx.delete(`${i}`.padStart(400));
    });
    const count = await fill(db, 'a', 200_000);
    assert.ok(count >= 50, `only ${count} values fit`);
    await untilOrLogs(nodes, 'the sizes in the status', async () => {
      const { databases, freeBytes } = (await nodes[1].status()).storage;
      return (
        databases[0].name === 'data' && databases[0].sizeBytes > count * 200_000 && freeBytes === disks[1].freeBytes
      );
    });
    for (const [old, prefix] of ['ab', 'bc']) {
      for (let i = 0; i < count; i++) await db.delete(`${old}${i}`);
      const again = await fill(db, prefix, 200_000);
      assert.ok(again >= count - 3 && again <= count + 3, `${again} values fit after ${count} were deleted`);
    }
    assert.equal((await nodes[0].status()).generation, generation);

    // It misses deletes and a store, and has no room for a second file.
    await nodes[2].stop();
    for (const key of ['c0', 'c1', 'c2']) await db.delete(key);
    await db.store('small', 'x');
    nodes[2].start();
    await untilFormed(nodes);
    const rejoined = await nodes[2].attach('data', PERSISTENT);
    assert.deepEqual([await rejoined.fetch('c0'), text(await rejoined.fetch('small'))], [undefined, 'x']);

    // A new disk that is too small, and then one as large as the others.
    await nodes[2].stop();
    nodes[2].wipe();
    disks[2].resize(4 * MIB);
    nodes[2].start();
    await nodes[2].logged(/cannot catch up: it needs \d{7,} bytes of disk for a copy of \\?"data\\?", and has \d{7}/);
    assert.deepEqual(await Promise.all(nodes.map((node) => node.isReady())), [true, true, false]);
    await db.delete('small');
    await (await nodes[2].attach('locks')).store('k', 'v');
    disks[2].resize(12 * MIB);
    await untilFormed(nodes);
    assert.deepEqual(await (await nodes[2].attach('data', PERSISTENT)).fetch('c5'), await db.fetch('c5'));
  });

  test('leaves a copy as it was when a write fails half-way, and the manifest can still change', async () => {
    const disk = await SmallDisk.create(4 * MIB);
    const store = await LmdbStore.open(disk.outsidePath);
    const apply = (sequence, valueBytes) =>
      store.apply(
        'data',
        { generation: 1, sequence, commits: [] },
        packFields([Buffer.from('k'), randomBytes(valueBytes)]),
      );
    await store.markSynced(1);
    await apply(1, 10);
    disk.fill(100_000);
    await assert.rejects(apply(2, MIB), { code: 'FULL', message: /^the disk is full: it needs about \d+ bytes/ });
    assert.deepEqual([store.headOf('data').stamp.sequence, store.read('data', Buffer.from('k')).length], [1, 10]);
    disk.fill();
    await apply(2, 200_000);
    disk.fill();
    await store.markBehind();
    disk.fill();
    await store.markSynced(2);
    await store.markBehind();
    await store.close();
    const reopened = await LmdbStore.open(disk.outsidePath);
    assert.deepEqual([reopened.syncedIn, reopened.isBehind, reopened.stamps.get('data').sequence], [2, true, 2]);
    await reopened.close();
  });

  test('has its reserve back after a delete that rewrote too many pages', async (t) => {
    const disk = await SmallDisk.create(4 * MIB);
    const store = await LmdbStore.open(disk.outsidePath);
    t.after(() => store.close());
    const keys = Array.from({ length: 8000 }, (_, i) => Buffer.from(`${i}`.padStart(8, '0')));
    const apply = (name, changed, value) => {
      const stamp = { generation: 1, sequence: store.headOf(name).stamp.sequence + 1, commits: [] };
      return store.apply(name, stamp, packFields(changed.flatMap((key) => [key, value])));
    };
    await apply('large', keys, Buffer.alloc(200, 1));
    await apply('other', keys.slice(0, 500), Buffer.alloc(200, 2));
    disk.fill(MIB / 2);
    const scattered = keys.filter((_, i) => i % 10 === 0);
    await assert.rejects(apply('large', scattered, undefined), { code: 'FULL' });
    assert.ok(disk.freeBytes >= MIB / 2, `only ${disk.freeBytes} bytes are free`);
    await apply('other', scattered.slice(0, 50), undefined);
    for (let i = 0; i < scattered.length; i += 20) await apply('large', scattered.slice(i, i + 20), undefined);
    const files = ['large', 'other'].map((name) => join(store.directory, fileNameOf(name)));
    assert.deepEqual(await verify(files), { names: ['large', 'other'] });
    assert.deepEqual([store.read('large', keys[7990]), store.read('large', keys[7999]).length], [undefined, 200]);
  });

  test('that another program has filled ends no node, and lets them start, read and delete', async (t) => {
    const { disks, nodes, db } = await clusterOn(t, 8 * MIB);
    for (const key of ['a', 'b']) await db.store(key, randomBytes(100_000));
    disks[1].fill();
    await assert.rejects(db.store('large', randomBytes(MIB)), { code: 'FULL', message: /disk of node 1 is full/ });
    for (const disk of disks) disk.fill();
    await db.delete('a');
    await Promise.all(nodes.map((node) => node.kill()));
    for (const disk of disks) disk.fill();
    for (const node of nodes) node.start();
    await untilFormed(nodes);
    const again = await nodes[1].attach('data', PERSISTENT);
    assert.deepEqual([await again.fetch('a'), (await again.fetch('b')).length], [undefined, 100_000]);
    await (await nodes[0].attach('locks')).store('k', 'v');
    // The first delete has spent the file that holds room in reserve. It comes back when there is room for it.
    for (const disk of disks) disk.removeFiller();
    await again.store('c', 'v');
    const hasReserve = ({ outsidePath }) =>
      statSync(join(outsidePath, 'persistent/reserve'), { throwIfNoEntry: false })?.size === MIB / 4;
    await untilOrLogs(nodes, 'the reserves', () => disks.every(hasReserve));
    for (const disk of disks) disk.fill();
    await again.delete('b');
    await assert.rejects(again.store('large', randomBytes(MIB)), { code: 'FULL' });
    await assert.rejects((await nodes[0].attach('new', PERSISTENT)).store('k', 'v'), { code: 'FULL' });
    for (const disk of disks) disk.removeFiller();
    await again.store('large', randomBytes(MIB));
  });
});
