import assert from 'node:assert/strict';
import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { encodeBackup } from '../../dist/cli/backup/format.js';
import { packFields } from '../../dist/api/operations.js';
import { fileNameOf, verify } from '../../dist/workers/persistent/files.js';
import { LmdbStore } from '../../dist/workers/persistent/lmdb-store.js';
import { text } from '../support/cluster.js';
import { daemonCluster } from '../support/daemons.js';
import { temporaryDirectory } from '../support/environment.js';

const recordsOf = (count) => Array.from({ length: count }, (_, i) => [Buffer.from(`k${i}`), Buffer.from(`${i}`)]);

test('a commit of many changes lets its thread go on, and a close waits for it', async () => {
  const store = await LmdbStore.open(temporaryDirectory());
  const apply = (sequence, fields) => store.apply('data', { generation: 1, sequence, commits: [] }, packFields(fields));
  const [first, second] = [Buffer.from('k0'), Buffer.from('k1')];
  await apply(1, [first, Buffer.from('old')]);
  const seen = [];
  let closing;
  store.onSynced = () => {
    seen.push(text(store.read('data', first)));
    if (seen.length === 4) closing = store.close();
  };
  await apply(2, [...recordsOf(20_000).flat(), first, undefined, second, Buffer.from('again')]);
  await closing;
  assert.deepEqual(seen, ['old', 'old', 'old', 'old']);
  assert.deepEqual(await verify([join(store.directory, fileNameOf('data'))]), { names: ['data'] });
});

test('a restore of many small records goes in parts, and so does one that deletes them', async (t) => {
  const [node] = await daemonCluster(t, {}, 1);
  const db = await node.attach('data', { persistent: true });
  await db.store('old', '');
  const inode = () => statSync(join(node.dataDir, 'persistent', fileNameOf('data'))).ino;
  for (const [count, last] of [
    [50_001, '50000'],
    [2, undefined],
  ]) {
    const path = join(temporaryDirectory(), 'backup');
    const parts = [];
    for await (const part of encodeBackup(recordsOf(count))) parts.push(part);
    writeFileSync(path, Buffer.concat(parts));
    const before = inode();
    assert.equal((await node.run(['restore', 'data', path])).code, 0);
    assert.notEqual(inode(), before);
    assert.deepEqual((await Promise.all(['old', 'k1', 'k50000'].map((key) => db.fetch(key)))).map(text), [
      undefined,
      '1',
      last,
    ]);
  }
});
