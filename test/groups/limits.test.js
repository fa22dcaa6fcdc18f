import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Operation, textField } from '../../dist/api/operations.js';
import { backendsOf } from '../../dist/api/connection.js';
import { GROUPS_DATABASE } from '../../dist/api/group-protocol.js';
import { LocalMembers } from '../../dist/engine/groups/local-members.js';
import { Frame, Slice } from '../../dist/engine/wire/frame.js';
import { GroupOperations } from '../../dist/workers/shard/group-operations.js';
import { code, node } from '../support/cluster.js';

/** A node's members, to which the test itself shows the stable entries. */
function localMembers(t) {
  const groups = new LocalMembers({ routes: { self: 0, since: 1, generation: 1 } });
  t.mock.method(groups.log, 'wake', () => {});
  return groups;
}

test('members that do not read cannot fill a node between them, and one that reads stays', (t) => {
  const groups = localMembers(t);
  const data = Buffer.alloc(1024).toString('base64');
  const show = (local, count) => {
    groups.stabilised({ kind: 'joined', member: local.member });
    const member = { id: 'other', group: local.member.group, node: 1, since: 1, data };
    for (let i = 0; i < count; i++) groups.stabilised({ kind: i % 2 === 0 ? 'joined' : 'left', member });
  };
  const reader = groups.join('read', '');
  show(reader, 16_000);
  reader.changesAfter(16_000);
  const idlers = Array.from({ length: 10 }, (_, i) => groups.join(`unread ${i}`, ''));
  for (const idler of idlers) show(idler, 16_000);
  assert.equal(idlers.filter(({ ending }) => ending === 'failed').length, 2);
  assert.throws(() => idlers[0].changesAfter(0), code('LOCK_LOST'));
  assert.equal(reader.changesAfter(16_000).length, 1);
});

test('changes wait while their thread has no room for an answer', (t) => {
  const groups = localMembers(t);
  const join = t.mock.method(groups, 'join');
  const server = { hasRoom: false, succeed: t.mock.fn(), postpone: t.mock.fn() };
  const operations = new GroupOperations(server, groups);
  const perform = (b) =>
    operations.perform(
      Object.assign(new Frame(), {
        b,
        c: 1,
        key: Slice.of(Buffer.alloc(9)),
        value: Slice.of(textField(0)),
      }),
    );
  perform(Operation.groupJoin);
  groups.stabilised({ kind: 'joined', member: join.mock.calls[0].result.member });
  perform(Operation.groupChanges);
  assert.deepEqual([server.succeed.mock.callCount(), server.postpone.mock.callCount()], [1, 1]);
});

test('a burst of large answers arrives whole', async (t) => {
  const started = await node(t);
  await Promise.all(Array.from({ length: 100 }, () => started.joinGroup('g', { data: Buffer.alloc(1024) })));
  const backend = backendsOf(started)(GROUPS_DATABASE);
  const holder = await backend.lock(textField('holder'), {});
  const perform = (operation) => backend.perform(operation, textField('g'), textField(0), {}, holder);
  await perform(Operation.groupJoin);
  const { length } = await perform(Operation.groupChanges);
  const lengths = Array.from({ length: 400 }, async () => (await perform(Operation.groupChanges)).length);
  assert.deepEqual(new Set(await Promise.all(lengths)), new Set([length]));
});

test('a list of members that no frame can hold is refused', (t) => {
  const members = Array(3 * 4096).fill({ id: '0.1.1', node: 0, data: Buffer.alloc(1024).toString('base64') });
  const server = { hasRoom: true, succeed: t.mock.fn(), failWith: t.mock.fn() };
  const request = Object.assign(new Frame(), {
    b: Operation.groupMembers,
    key: Slice.of(Buffer.alloc(9)),
    value: Slice.of(textField('')),
  });
  new GroupOperations(server, { list: (group, answer) => answer(members) }).perform(request);
  assert.equal(server.succeed.mock.callCount(), 0);
  assert.equal(server.failWith.mock.calls[0].arguments[1].code, 'TOO_LARGE');
});
