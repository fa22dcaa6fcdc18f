import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Voter } from '../../dist/engine/cluster/voter.js';
import { GroupLog } from '../../dist/engine/groups/group-log.js';
import { CallExecutor } from '../../dist/engine/records/call-executor.js';
import { Delegation } from '../../dist/engine/records/delegation.js';
import { Shares } from '../../dist/engine/records/shares.js';
import { Recovery } from '../../dist/engine/records/recovery.js';
import { Vacuum } from '../../dist/engine/records/vacuum.js';
import { RecordShard } from '../../dist/engine/records/record-shard.js';
import { testSeed } from '../support/environment.js';
import { runSeed } from './random-run.js';

const SEEDS = 600;
const SEEDS_TO_CATCH_A_BUG = 4000;

test(`${SEEDS} seeds keep every invariant, and heal`, async (t) => {
  const first = testSeed(t);
  for (let seed = first; seed < first + SEEDS; seed++) {
    await runSeed(seed).catch((cause) => {
      throw new Error(`npm run simulate -- --replay ${seed}`, { cause });
    });
    await new Promise(setImmediate);
  }
});

const REGRESSIONS = {
  'a minority neither shows nor acknowledges a commit that a majority may lack': [7222, 26276, 53062],
  'a removal ends though a second removed node is still a voter': [1711, 12618, 25272, 38713, 51452],
  "a lost lock's deletion still waits while its session's next lock deletes": [80155],
  'a removed node is called back again if the first call failed': [10369],
  'a removed holder of the cluster lock makes no generation alone': [39018],
  'under a mutex helper, a node that takes over alone may bring a vacuumed record back': [36449],
  'under a mutex helper, a node that founded a second cluster stops, and joins once wiped': [41397, 54405],
};

for (const [name, seeds] of Object.entries(REGRESSIONS)) {
  test(name, async () => {
    for (const seed of seeds) await assert.doesNotReject(runSeed(seed), `npm run simulate -- --replay ${seed}`);
  });
}

const PLANTED_BUGS = {
  'a voter confirms an exclusion before its lease to that node has run out': {
    plant: (mock) => mock.getter(Voter.prototype, 'hasOutlastedOthers', () => true),
    shows: /excluded while its lease runs/,
  },
  'a recovery promotes the last copy reported, not the newest': {
    plant(mock) {
      const { onReport } = Recovery.prototype;
      mock.method(Recovery.prototype, 'onReport', function (frame, ...rest) {
        frame.b = this.context.routes.generation - 1;
        frame.c = this.reportCount = (this.reportCount ?? 0) + 1;
        return onReport.call(this, frame, ...rest);
      });
    },
    shows: /in place of|old value/,
  },
  'an excluded node keeps its records': {
    plant: (mock) => mock.method(RecordShard.prototype, 'discard', () => {}),
    shows: /both own|second owner|in place of/,
  },
  'a writer does not wait for the delegates': {
    plant: (mock) => mock.method(Delegation.prototype, 'revoke', () => false),
    shows: /old copy/,
  },
  'an owner forgets its replies with the generation': {
    plant: (mock) =>
      mock.method(CallExecutor.prototype, 'startGeneration', function () {
        for (const { node, shard, id } of this.unconfirmed.values()) this.onConfirmed(node, shard, id);
      }),
    shows: /twice/,
  },
  'survivors do not supply their opens again': {
    plant: (mock) => mock.method(Shares.prototype, 'supply', () => {}),
    shows: /was forgotten/,
    firstSeed: 1530,
  },
  'a change of a group is shown before every node has it': {
    plant: (mock) =>
      mock.method(GroupLog.prototype, 'confirm', function () {
        this.stabilise(this.count);
      }),
    shows: /two orders|two lists/,
    firstSeed: 464,
  },
  'vacuuming forgets the fence': {
    plant(mock) {
      const { drop } = Vacuum.prototype;
      mock.method(Vacuum.prototype, 'drop', function (queue) {
        drop.call(this, queue);
        this.directory.countFloor = 0;
      });
    },
    shows: /does not rise/,
  },
};

// The search for a rare bug starts where it last ended.
for (const [bug, { plant, shows, firstSeed = 0 }] of Object.entries(PLANTED_BUGS)) {
  test(`the simulator catches it when ${bug}`, async (t) => {
    plant(t.mock);
    for (let seed = firstSeed; seed < firstSeed + SEEDS_TO_CATCH_A_BUG; seed++) {
      const error = await runSeed(seed).catch((failure) => failure);
      if (shows.test(error?.message))
        return t.diagnostic(`seed ${seed}: ${error.message.split('\n')[0].slice(0, 100)}`);
    }
    assert.fail('no seed showed the bug');
  });
}
