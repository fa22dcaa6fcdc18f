import assert from 'node:assert/strict';
import { test } from 'node:test';
import { backendsOf } from '../../dist/api/connection.js';
import { Operation, specOf } from '../../dist/api/operations.js';
import { Slice } from '../../dist/engine/wire/frame.js';
import { connect, startNode } from '../../dist/index.js';
import { argumentOf, operationFlags, operationOf, operationValue } from '../../dist/net/protocol/operation-encoding.js';

const ARGUMENT = Buffer.from('argument');
const NUMBERS = [1, 15, 16, 17, 256, 70_000, 2 ** 31 - 1];

test('each operation has a number of its own, and the published ones keep theirs', () => {
  const numbers = Object.values(Operation);
  assert.equal(new Set(numbers).size, numbers.length);
  assert.ok(numbers.every((number) => Number.isInteger(number) && number > 0 && number < 2 ** 31));
  const published =
    'call peek list send persistentRead persistentPage persistentCommit groupJoin groupLeave groupChanges groupMembers';
  published.split(' ').forEach((name, index) => assert.equal(Operation[name], index + 1, name));
  assert.deepEqual(
    numbers.filter((number) => number <= 11 && specOf(number).changes),
    [1, 4, 7, 8, 9],
  );
});

test('a number up to 15 is in the flags, as in the first release, and a higher one in front of the value', () => {
  assert.deepEqual([operationFlags(15), operationValue(15, ARGUMENT)], [0xf0, ARGUMENT]);
  assert.deepEqual([operationFlags(258), operationValue(258, ARGUMENT)], [0, Buffer.from('\x02\x01\0\0argument')]);
});

test('a gateway reads the number and the argument that a client wrote', () => {
  for (const operation of NUMBERS) {
    for (const argument of [ARGUMENT, Buffer.alloc(0)]) {
      const frame = { flags: operationFlags(operation), value: Slice.of(operationValue(operation, argument)) };
      assert.equal(operationOf(frame), operation);
      assert.deepEqual(Buffer.from(argumentOf(frame, operation)), argument);
    }
  }
});

test('a value that is too short for a number, or has a small or negative one, names no operation', () => {
  for (const bytes of [[], [16, 0, 0], [1, 0, 0, 0], [255, 255, 255, 255]])
    assert.equal(operationOf({ flags: 0, value: Slice.of(Uint8Array.from(bytes)) }), 0);
});

test('a number above 15 gets through client, gateway and session to the shard', async (t) => {
  const node = await startNode({ serve: '127.0.0.1:0', shards: 2, memoryLimitBytes: 256 << 20 });
  t.after(() => node.close());
  const client = await connect(node.gatewayAddress);
  t.after(() => client.close());
  const backend = backendsOf(client)('test');
  // Only the shard refuses an unknown operation, so its message shows which number arrived there.
  for (const operation of NUMBERS.filter((number) => !Object.values(Operation).includes(number))) {
    await assert.rejects(backend.perform(operation, Buffer.from('key'), ARGUMENT, {}), {
      code: 'INVALID',
      message: `there is no operation ${operation}`,
    });
  }
});
