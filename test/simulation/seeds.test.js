import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Voter } from '../../dist/engine/cluster/voter.js';
import { GroupLog } from '../../dist/engine/groups/group-log.js';
import { CallExecutor } from '../../dist/engine/records/call-executor.js';
import { Delegation } from '../../dist/engine/records/delegation.js';
import { Directory } from '../../dist/engine/records/directory.js';
import { FenceFloors } from '../../dist/engine/records/fence-floors.js';
import { HolderEntries } from '../../dist/engine/files/holder-entries.js';
import { Recovery } from '../../dist/engine/records/recovery.js';
import { Vacuum } from '../../dist/engine/records/vacuum.js';
import { RecordShard } from '../../dist/engine/records/record-shard.js';
import { testSeed } from '../support/environment.js';
import { planterFor } from './planting.js';
import { runSeed } from './random-run.js';

const SEEDS = 600;
const SEEDS_PER_MIX = 60;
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

// A seed takes another course after any change to the engine. So the mixes that have found rare bugs are kept, not the seeds.
const MIXES = {
  'commits beside removals and crashes': { faults: ['command', 'crash', 'join'], extras: ['commit'] },
  'commits in a minority': { faults: ['command', 'isolate', 'crash'], extras: ['commit'] },
  'commits on bad disks': { faults: ['loseDisk', 'fillDisk', 'hangDisk', 'crash', 'leave'], extras: ['commit'] },
  'a cluster lock that is lost': { faults: ['loseClusterLock', 'pause', 'isolate', 'command'] },
  'stuck shards beside crashes': { faults: ['stickShard', 'crash', 'leave'] },
};

for (const [name, mix] of Object.entries(MIXES)) {
  test(`${SEEDS_PER_MIX} seeds of ${name}`, async () => {
    for (let seed = 0; seed < SEEDS_PER_MIX; seed++) await assert.doesNotReject(runSeed(seed, mix), `seed ${seed}`);
  });
}

const PLANTED_BUGS = {
  'a voter confirms an exclusion before its lease to that node has run out': {
    plant: (mock) => mock.getter(Voter.prototype, 'hasOutlastedOthers', () => true),
    shows: /excluded while/,
    mix: { faults: ['cutSome', 'isolate'] },
  },
  'a recovery promotes the last copy reported, not the newest': {
    plant(mock) {
      const { onReport } = Recovery.prototype;
      mock.method(Recovery.prototype, 'onReport', function (frame, ...rest) {
        frame.b = this.context.routes.generation - 1;
        this.reportCount = (this.reportCount ?? 0) + 1;
        frame.c = this.reportCount;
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
    plant: (mock) => mock.method(HolderEntries.prototype, 'supply', () => {}),
    shows: /was forgotten/,
    mix: { faults: ['crash'], extras: ['openFile'] },
  },
  'a change of a group is shown before every node has it': {
    plant: (mock) =>
      mock.method(GroupLog.prototype, 'confirm', function () {
        this.stabilise(this.count);
      }),
    shows: /two orders|two lists/,
    mix: { faults: ['crash', 'isolate', 'breakLink'], extras: [], usesGroups: true },
  },
  'vacuuming forgets the fence': {
    plant: (mock) => mock.method(FenceFloors.prototype, 'raise', () => {}),
    shows: /does not rise/,
  },
  'a record that has left its home is dropped there without a purge': {
    plant: (mock) => mock.method(Vacuum.prototype, 'purge', Vacuum.prototype.dropUnshared),
    shows: /in place of|old value|highest RSN/,
  },
  'a shard makes a record at home before its recovery has ended': {
    plant(mock) {
      const { createAtHome } = Directory.prototype;
      mock.method(Directory.prototype, 'createAtHome', function (key) {
        const { loopback } = this.context.routes;
        const { open } = loopback;
        loopback.open = this.context.routes.generation > 0;
        const isCreated = createAtHome.call(this, key);
        loopback.open = open;
        return isCreated;
      });
    },
    shows: /both own|second owner|in place of|highest RSN/,
  },
};

for (const [bug, { plant, shows, mix }] of Object.entries(PLANTED_BUGS)) {
  test(`the simulator catches it when ${bug}`, async (t) => {
    plant(planterFor(t));
    for (let seed = 0; seed < SEEDS_TO_CATCH_A_BUG; seed++) {
      const error = await runSeed(seed, mix).catch((failure) => failure);
      if (shows.test(error?.message))
        return t.diagnostic(`seed ${seed}: ${error.message.split('\n')[0].slice(0, 100)}`);
    }
    assert.fail('no seed showed the bug');
  });
}
