import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { test } from 'node:test';
import fc from 'fast-check';
import { PARTITION_COUNT } from '../../dist/api/limits.js';
import { homesOf, successionOf } from '../../dist/engine/records/homes.js';
import { testSeed } from '../support/environment.js';

function rosterOf(ids, { leaving = [], protocolMinor = 2 } = {}) {
  return { protocolMinor, members: ids.map((id) => ({ id, leaving: leaving.includes(id) })) };
}

const someIds = fc.uniqueArray(fc.oneof(fc.nat(12), fc.nat(0xfffe)), { minLength: 2, maxLength: 9 });

test('protocol 1.0 keeps the map of the first release', () => {
  const homes = homesOf(rosterOf([0, 2, 5, 7], { leaving: [2], protocolMinor: 0 }));
  const expected = homes.map((_, partition) => [0, 5, 7][(Math.imul(partition, 0x9e3779b1) >>> 16) % 3]);
  assert.deepEqual(homes, expected);
});

test('the map of protocol 1.2 never changes', () => {
  const digest = createHash('sha256').update(homesOf(rosterOf([0, 1, 2, 300, 0xfffe])).join());
  assert.equal(digest.digest('hex').slice(0, 16), 'd6963baa996c4aee');
});

test('a node that leaves moves only its own partitions, each to the next in succession', (t) => {
  const property = fc.property(someIds, (ids) => {
    const [leaver, ...others] = ids;
    const roster = rosterOf(ids);
    const before = homesOf(roster);
    const after = homesOf(rosterOf(ids, { leaving: [leaver] }));
    assert.deepEqual(after, homesOf(rosterOf(others.reverse())));
    for (let partition = 0; partition < PARTITION_COUNT; partition++) {
      const [home, next] = successionOf(roster, partition);
      assert.equal(before[partition], home);
      assert.equal(after[partition], home === leaver ? next : home);
    }
  });
  fc.assert(property, { seed: testSeed(t), numRuns: 20 });
});

test('members that are all leaving stay lmasters', () => {
  assert.deepEqual(homesOf(rosterOf([1, 4], { leaving: [1, 4] })), homesOf(rosterOf([1, 4])));
});

test("every node is home to a fair share of each shard's partitions", () => {
  for (const nodeCount of [2, 3, 4, 5, 7, 9, 16]) {
    const ids = [...Array(nodeCount).keys()];
    const homes = homesOf(rosterOf(ids));
    for (const shardCount of [1, 2, 3, 4, 7, 8, 15, 16]) {
      for (let shard = 0; shard < shardCount; shard++) {
        const ofShard = homes.filter((_, partition) => partition % shardCount === shard);
        const fair = ofShard.length / nodeCount;
        for (const id of ids) {
          const share = ofShard.filter((home) => home === id).length;
          // Four standard deviations of a fair draw.
          const limit = 4 * Math.sqrt(fair * (1 - 1 / nodeCount));
          assert.ok(Math.abs(share - fair) <= limit, `${id} of ${nodeCount} has ${share} in ${shard} of ${shardCount}`);
        }
      }
    }
  }
});
