import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MainzError } from '../../dist/api/errors.js';
import { packFields, RecordNotice, Topic } from '../../dist/api/operations.js';
import { failureOf } from '../../dist/engine/records/call-executor.js';
import { DATABASE } from './checker.js';
import { ExclusiveFile } from './open-file.js';
import { scenario } from './scenario.js';

const ONE_SHARD = { machine: () => ({ shardCount: 1 }) };
const recordsOn = (sim, name) => sim.run(name).shards[0].core.records;

async function giveUpCall(sim, client) {
  const controller = new AbortController();
  const calling = client.swap('x', 'late', { signal: controller.signal });
  await sim.runFor(50);
  controller.abort();
  await assert.rejects(sim.finish(calling), { outcomeUnknown: true });
}

scenario(
  test,
  'a withdrawal that misses its call is repeated',
  async (sim, [a, b]) => {
    const held = await sim.finish(a.lock('x'));
    const { executor } = recordsOn(sim, 'n0');
    executor.onWithdraw = () => {};
    await giveUpCall(sim, b);
    await sim.runFor(100);
    delete executor.onWithdraw;
    await sim.runFor(500);
    await sim.finish(held.storeUnlock('kept'));
    await sim.runFor(50);
    assert.equal(await sim.finish(b.fetch('x')), 'kept');
  },
  ONE_SHARD,
);

scenario(
  test,
  'under protocol 1.0, calls that were given up count until they end, and further ones are refused',
  async (sim, [a]) => {
    const held = await sim.finish(a.lock('x'));
    const records = recordsOn(sim, 'n1');
    const key = records.newKey().compose(DATABASE, sim.checker.model('x').bytes);
    const fields = packFields([undefined, undefined, new Uint8Array(12 << 20)]);
    const codes = [];
    const callAndGiveUp = async () => {
      sim.run('n1').shards[0].post(() => {
        const count = codes.length;
        const call = records.calls.start(key, fields, (reply) => codes.push(failureOf(reply).code), {});
        if (codes.length === count) records.calls.withdraw(call);
      });
      await sim.runFor(100);
    };
    for (let i = 0; i < 5; i++) await callAndGiveUp();
    assert.deepEqual(codes.splice(0), ['FULL', 'FULL']);
    await sim.finish(held.unlock());
    await sim.runFor(100);
    await callAndGiveUp();
    assert.deepEqual(codes, ['INVALID', 'INVALID', 'INVALID', 'INVALID']);
  },
  { machine: () => ({ shardCount: 1, protocolMinor: 0 }) },
);

scenario(
  test,
  'a watch that finds no slot at a node hears of the stores there later',
  async (sim, [a, b]) => {
    const { table } = recordsOn(sim, 'n1').context;
    table.findOrInsert = () => 0;
    const notices = [];
    const subscriber = { notice: (bits) => notices.push(bits) };
    await sim.finish(a.session.subscribe(DATABASE, Topic.record, sim.checker.model('x').bytes, subscriber));
    delete table.findOrInsert;
    await sim.finish(b.put('x', 'new'));
    await sim.runFor(50);
    assert.deepEqual(notices, [RecordNotice.changed]);
  },
  ONE_SHARD,
);

scenario(
  test,
  "a holder's opens are removed though the file's owner had no room when it ended",
  async (sim, [a, b]) => {
    const file = new ExclusiveFile();
    const close = await sim.finish(file.open(a));
    const { table } = recordsOn(sim, 'n0').context;
    table.settle = () => false;
    await sim.finish(close(false));
    await sim.runFor(600);
    delete table.settle;
    await sim.runFor(600);
    assert.notEqual(await sim.finish(file.open(b)), undefined);
  },
  ONE_SHARD,
);

scenario(
  test,
  'a change that is under way when its node ends has an unknown outcome, and a read has not',
  async (sim, [a, b]) => {
    await sim.finish(a.lock('x'));
    const { bytes } = sim.checker.model('x');
    const calls = [
      b.session.put(DATABASE, bytes, bytes, {}),
      b.session.lock(DATABASE, bytes, {}),
      b.session.fetch(DATABASE, bytes, {}),
    ];
    b.session.abort(new MainzError('UNAVAILABLE', 'the node has stopped'));
    const outcomes = await Promise.allSettled(calls);
    assert.deepEqual(
      outcomes.map(({ reason }) => reason.outcomeUnknown),
      [true, false, false],
    );
    assert.equal(outcomes[0].reason.message, 'the outcome is unknown: the node has stopped');
  },
  ONE_SHARD,
);
