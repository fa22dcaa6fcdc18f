import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { code, text } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';
import { aborted, child, client, clusterOfProcesses, gateway, isBusy, nodeProcess, relay } from './support.js';

const CLIENT_HOST = new URL('./client-host.js', import.meta.url);
const UNKNOWN = { code: 'UNAVAILABLE', message: /outcome is unknown/ };

test('clients that fail', async (t) => {
  const address = await gateway(t);
  const { db } = await client(t, address);

  await t.test('a killed one loses its locks and its place in line', async (t) => {
    const record = await db.fetchLocked('b');
    const { process } = await child(t, CLIENT_HOST, { address, holds: 'a', waitsFor: 'b', leaseMs: 600_000 });
    assert.ok(await isBusy(db, 'a'));
    process.kill('SIGKILL');
    await (await db.fetchLocked('a')).unlock();
    await record.unlock();
    await (await db.fetchLocked('b')).unlock();
  });

  await t.test('a frozen one loses its lock, cannot store, and exits after close', async (t) => {
    const { process, exited } = await child(t, CLIENT_HOST, { address, holds: 'c', leaseMs: 500 });
    process.kill('SIGSTOP');
    await db.store('c', 'from the parent');
    process.kill('SIGCONT');
    process.send('store');
    assert.deepEqual((await once(process, 'message'))[0], 'LOCK_LOST');
    assert.equal(text(await db.fetch('c')), 'from the parent');
    assert.deepEqual(await exited, [0, null]);
  });

  await t.test('lost answers leave no orphan lock, and no store is repeated', async (t) => {
    const way = await relay(t, address);
    const { db: far } = await client(t, way.address);
    await far.fetch('once');
    way.losesAnswers = true;
    const locking = far.fetchLocked('orphan');
    const storing = assert.rejects(far.store('once', 'first'), UNKNOWN);
    await waitFor('the store', async () => text(await db.fetch('once')) === 'first');
    await db.store('once', 'second');
    way.cut();
    way.losesAnswers = false;
    await storing;
    await (await locking).unlock();
    assert.equal(text(await far.fetch('once')), 'second');
    assert.equal(await isBusy(db, 'orphan'), false);
  });
});

for (const signal of ['SIGKILL', 'SIGSTOP']) {
  test(`a client fails over when its gateway gets ${signal}`, async (t) => {
    const nodes = await clusterOfProcesses(t);
    const { db } = await client(
      t,
      nodes.map(({ address }) => address),
    );
    const { db: survivor } = await client(t, nodes[2].address);
    const held = await db.fetchLocked('held');
    const wanted = await survivor.fetchLocked('wanted');
    const locking = db.withLock('wanted', ({ value }) => text(value));
    const storing = db.store('wanted', 'after the failover');
    await assert.rejects(db.fetchLocked('wanted', { timeoutMs: 300 }), code('TIMEOUT'));

    nodes[0].process.kill(signal);
    const reading = db.fetch('wanted');
    const successor = await survivor.fetchLocked('held');
    assert.equal(held.signal.reason?.code, 'LOCK_LOST');
    assert.ok(successor.fence > held.fence);
    await assert.rejects(held.storeUnlock('late'), code('LOCK_LOST'));
    await successor.unlock();

    assert.equal(await reading, undefined);
    await wanted.storeUnlock('from the survivor');
    assert.equal(await locking, 'from the survivor');
    await storing;
    assert.equal(text(await db.fetch('wanted')), 'after the failover');
    assert.equal(await isBusy(survivor, 'held'), false);
  });
}

test('a client leaves a gateway whose node has lost its majority', async (t) => {
  const [nodes, spare] = await Promise.all([clusterOfProcesses(t), gateway(t)]);
  await (await client(t, spare)).db.store('k', 'on the spare');
  const { db } = await client(t, [nodes[0].address, spare]);
  const record = await db.fetchLocked('k');
  for (const { process } of nodes.slice(1)) process.kill('SIGKILL');
  assert.equal((await aborted(record.signal)).code, 'LOCK_LOST');
  assert.equal(text(await waitFor('the spare to answer', () => db.fetch('k'))), 'on the spare');
});

test('with no gateway left calls fail, until one is back', async (t) => {
  const { process, address, exited } = await nodeProcess(t);
  const { db } = await client(t, address, { timeoutMs: 2500 });
  const record = await db.fetchLocked('k');
  process.kill('SIGKILL');
  await Promise.all([exited, aborted(record.signal)]);
  const unreachable = { code: 'UNAVAILABLE', message: /cannot reach a gateway/ };
  await Promise.all([db.fetch('k'), db.store('k', 'v')].map((call) => assert.rejects(call, unreachable)));
  await nodeProcess(t, { serve: address });
  assert.equal(await db.withLock('k', ({ value }) => value), undefined);
});
