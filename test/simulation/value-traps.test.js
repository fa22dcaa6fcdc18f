import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Delegation } from '../../dist/engine/records/delegation.js';
import { Eviction } from '../../dist/engine/records/eviction.js';
import { Handover } from '../../dist/engine/records/handover.js';
import { Mark } from '../../dist/engine/records/notes.js';
import { Reads } from '../../dist/engine/records/reads.js';
import { Replication } from '../../dist/engine/records/replication/replication.js';
import { Lock } from '../../dist/engine/store/layout.js';
import { Session } from '../../dist/workers/session/session.js';
import { Checker } from './checker.js';
import { scenario } from './scenario.js';
import { STORIES } from './value-traps.js';

for (const { name, script, options } of STORIES) scenario(test, name, script, options);

/** Replaces one method of a collaborator, but only while `caller` of the class runs. */
function during(mock, { prototype }, caller, collaboratorOf, method, replacement) {
  const original = prototype[caller];
  mock.method(prototype, caller, function (...parameters) {
    const collaborator = collaboratorOf(this);
    const real = collaborator[method];
    collaborator[method] = replacement(real.bind(collaborator), collaborator);
    try {
      return original.apply(this, parameters);
    } finally {
      collaborator[method] = real;
    }
  });
}

const contextOf = ({ context }) => context;
const tableOf = ({ context }) => context.table;
const always = (answer) => () => () => answer;

const PLANTED_BUGS = {
  'a handover hands nothing over': {
    topic: 'handover',
    plant: (mock) => during(mock, Handover, 'work', tableOf, 'isOwned', always(false)),
  },
  'a handover skips deleted records': {
    topic: 'deletions',
    plant: (mock) =>
      during(
        mock,
        Handover,
        'work',
        tableOf,
        'isOwned',
        (isOwned, table) => (slot) => isOwned(slot) && !table.isEmpty(slot),
      ),
  },
  'a handover ends without its flush': {
    topic: 'flush',
    plant(mock) {
      during(mock, Handover, 'work', contextOf, 'flushLinks', () => (onFlushed) => onFlushed());
      // The wait for new backups flushes too.
      mock.method(Replication.prototype, 'whenDispensable', (action) => action());
    },
  },
  'loans end at once with the generation': {
    topic: 'loans',
    plant(mock) {
      const { forgetGeneration } = Delegation.prototype;
      mock.method(Delegation.prototype, 'forgetGeneration', function () {
        forgetGeneration.call(this);
        this.onAllReported();
      });
    },
  },
  'a thread reads without a lease': {
    topic: 'own lease',
    plant: (mock) => during(mock, Session, 'fetch', ({ lease }) => lease, 'runs', always(true)),
  },
  'a shard answers its own node’s read without a lease': {
    topic: 'own lease',
    plant: (mock) => during(mock, Reads, 'read', ({ context }) => context.lease, 'runs', always(true)),
  },
  'a shard answers another node’s read without a lease': {
    topic: "owner's lease",
    plant: (mock) => during(mock, Reads, 'onRead', ({ context }) => context.lease, 'runs', always(true)),
  },
  'an evicted copy answers a read that has come round': {
    topic: 'evicted trail',
    plant: (mock) =>
      during(
        mock,
        Reads,
        'onRead',
        contextOf,
        'isMarked',
        (isMarked) => (slot, mark) => mark !== Mark.hollow && isMarked(slot, mark),
      ),
  },
  'a borrowed copy is evicted, and answers a read': {
    topic: 'evicted loan',
    plant: (mock) =>
      during(
        mock,
        Eviction,
        'work',
        tableOf,
        'has',
        (has) => (slot, flag) => flag !== Lock.borrowed && has(slot, flag),
      ),
  },
};

for (const [bug, { topic, plant }] of Object.entries(PLANTED_BUGS)) {
  test(`a story gets a wrong value when ${bug}`, async (t) => {
    // The checker would often be first, and hide a story that asserts too little.
    for (const method of ['checkTables', 'onLoss']) t.mock.method(Checker.prototype, method, () => {});
    plant(t.mock);
    const stories = STORIES.filter((story) => story.topic === topic);
    assert.notEqual(stories.length, 0);
    for (const { name, script, options } of stories) {
      let play;
      scenario(
        (_, body) => {
          play = body;
        },
        name,
        script,
        options,
      );
      await assert.rejects(play, /wrong value/, name);
    }
  });
}
