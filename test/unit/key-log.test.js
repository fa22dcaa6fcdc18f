import assert from 'node:assert/strict';
import { join } from 'node:path';
import { test } from 'node:test';
import { packFields } from '../../dist/api/operations.js';
import { nextHead } from '../../dist/engine/persistent/history.js';
import { CopyFile } from '../../dist/workers/persistent/copy-file.js';
import { LmdbStore } from '../../dist/workers/persistent/lmdb-store.js';
import { text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';

function openCopy(t) {
  const copy = new CopyFile(join(temporaryDirectory(), 'copy.mdb'), 'users', 'draft');
  t.after(() => copy.close());
  const commit = (keys, generation = 1) => {
    const stamp = { generation, sequence: copy.head.stamp.sequence + 1, commits: [] };
    return copy.patch(
      nextHead(copy.head, stamp),
      packFields(keys.flatMap((key) => [Buffer.from(key), undefined])),
      false,
    );
  };
  const keysAfter = (sequence) => copy.keysAfter(sequence)?.keys.map(text);
  return { copy, commit, keysAfter };
}

test("a small database's log keeps the last 256 KiB of keys, and no more", async (t) => {
  const { copy, commit, keysAfter } = openCopy(t);
  // Each takes 1 KiB in the log.
  const keyOf = (sequence) => `${sequence}`.padEnd(988);
  for (let sequence = 1; sequence <= 600; sequence++) await commit([keyOf(sequence)]);
  assert.deepEqual(keysAfter(598), [keyOf(599), keyOf(600)]);
  assert.equal(keysAfter(600 - 248).length, 248);
  assert.equal(keysAfter(600 - 257), undefined);
  assert.ok(copy.usedBytes() < 512 * 1024, `the log takes ${copy.usedBytes()} bytes`);

  await commit(Array.from({ length: 300 }, (_, i) => keyOf(i)));
  await commit(['last']);
  assert.deepEqual([keysAfter(600), keysAfter(601)], [undefined, ['last']]);
  copy.verify();
});

test('the log forgets commits that are undone', async (t) => {
  const { copy, commit, keysAfter } = openCopy(t);
  await commit(['a']);
  const { head } = copy;
  await commit(['b']);
  await commit(['c']);
  await copy.patch(head, packFields([]), true);
  await commit(['d'], 2);
  assert.deepEqual([keysAfter(0), keysAfter(1)], [undefined, ['d']]);
});

test("a database's first commit is in the log", async (t) => {
  const store = await LmdbStore.open(temporaryDirectory());
  t.after(() => store.close());
  await store.apply('users', { generation: 1, sequence: 1, commits: [] }, packFields([Buffer.from('a'), undefined]));
  assert.deepEqual(store.keysAfter('users', 0)?.keys.map(text), ['a']);
});
