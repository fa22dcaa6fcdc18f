import assert from 'node:assert/strict';
import { test } from 'node:test';
import { MainzError, RECALLED } from '../../dist/api/errors.js';
import { Peer } from '../../dist/engine/wire/peer-frames.js';
import { scenario } from './scenario.js';

/** Starts a call, and recalls it once it has left its node. The outcome is the call's error, or 'ran'. */
async function recall(sim, client, key = 'x') {
  const controller = new AbortController();
  const outcome = client.swap(key, 'swapped', { signal: controller.signal }).then(
    () => 'ran',
    (error) => error,
  );
  await sim.runFor(100);
  controller.abort(RECALLED);
  return { outcome };
}

function holdBack(sim, type) {
  sim.network.holds = (frame) => frame.type === type;
}

scenario(test, 'a recalled call that waits at the owner is handed back, and never runs', async (sim, [a, b]) => {
  const held = await sim.finish(a.lock('x'));
  const { outcome } = await recall(sim, b);
  assert.equal(await sim.finish(outcome), RECALLED);
  await sim.finish(held.storeUnlock('kept'));
  await sim.runFor(100);
  assert.equal(await sim.finish(b.fetch('x')), 'kept');
});

scenario(test, 'a recalled call that has run gets its result, however late', async (sim, [a, b]) => {
  await sim.finish(a.put('x', 'old'));
  holdBack(sim, Peer.callReply);
  const { outcome } = await recall(sim, b);
  for (let i = 0; i < 10; i++) b.session.requests.sweep();
  await sim.runFor(100);
  sim.network.holds = undefined;
  assert.equal(await sim.finish(outcome), 'ran');
});

scenario(test, 'a recalled call of a record that does not exist is handed back', async (sim, [, b]) => {
  const { routes } = sim.run('n1').shards[0];
  const key = [...'stuvwxyz'].find((name) => routes.lmasterOf(sim.checker.model(name).key.partition) !== routes.self);
  holdBack(sim, Peer.callReply);
  const { outcome } = await recall(sim, b, key);
  await sim.runFor(100);
  sim.network.holds = undefined;
  assert.equal(await sim.finish(outcome), RECALLED);
});

scenario(test, 'a recalled call whose owner is lost is handed back after the recovery', async (sim, [a, b]) => {
  await sim.finish(a.lock('x'));
  holdBack(sim, Peer.callReply);
  const { outcome } = await recall(sim, b);
  await sim.runFor(50);
  sim.run('n0').end();
  assert.equal(await sim.finish(outcome), RECALLED);
});

scenario(
  test,
  'under protocol 1.0 a recalled call waits for the lock',
  async (sim, [a, b]) => {
    const held = await sim.finish(a.lock('x'));
    const { outcome } = await recall(sim, b);
    await sim.runFor(500);
    await sim.finish(held.unlock());
    assert.equal(await sim.finish(outcome), 'ran');
  },
  { machine: () => ({ protocolMinor: 0 }) },
);

scenario(test, 'a recalled call can still be given up, with an unknown outcome', async (sim, [a, b]) => {
  await sim.finish(a.lock('x'));
  holdBack(sim, Peer.callReply);
  const { outcome } = await recall(sim, b);
  await sim.runFor(50);
  b.session.requests.cancelAll(new MainzError('CLOSED', 'the connection is closed'));
  const { code, outcomeUnknown } = await sim.finish(outcome);
  assert.deepEqual({ code, outcomeUnknown }, { code: 'CLOSED', outcomeUnknown: true });
});
