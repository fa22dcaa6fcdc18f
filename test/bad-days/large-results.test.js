import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { connect } from '../../dist/index.js';
import { block } from '../gateway/support.js';
import { freeAddresses, node, settled } from '../support/cluster.js';
import { daemon } from '../support/daemons.js';
import { waitFor } from '../support/wait.js';

const MIB = 1 << 20;
const COUNT = 200;
const functions = fileURLToPath(new URL('limits-functions.js', import.meta.url));
const keys = Array.from({ length: COUNT }, (_, i) => `k${i}`);
const writtenBytes = (pid) => Number(/wchar: (\d+)/.exec(readFileSync(`/proc/${pid}/io`, 'utf8'))[1]);

test('many large results at once', { skip: process.platform !== 'linux' && 'needs /proc' }, async (t) => {
  const peers = (await freeAddresses(2)).sort();
  const flags = ['--functions', functions, '--lease-ms', '4000', '--migrate-after-calls', '0'];
  const owner = (await daemon(t, { listen: peers[0], peers, flags })).start();
  const settings = { functions, leaseMs: 4000, serve: '127.0.0.1:0', shards: 1 };
  const embedded = await node(t, { ...settings, listen: peers[1], peers });
  await settled([embedded], 2);
  const atOwner = await owner.attach('test');
  const client = await connect(embedded.gatewayAddress);
  t.after(() => client.close());
  const ways = { embedded: await embedded.attach('test'), client: await client.attach('test') };
  for (const [i, key] of keys.entries()) await atOwner.store(key, Buffer.alloc(MIB, i));

  await t.test('long calls that have timed out do not stay at the owner', async () => {
    const held = await atOwner.fetchLocked('held');
    const call = () => ways.embedded.call('held', 'count', Buffer.alloc(MIB), { timeoutMs: 3 });
    for (let i = 0; i < 40; i++) await assert.rejects(call(), { code: 'TIMEOUT' });
    // This read follows the calls and their withdrawals.
    await ways.embedded.fetch('held');
    await waitFor('the withdrawals', async () => (await client.locks()).every(({ waiters }) => waiters.length === 0));
    await held.unlock();
    assert.equal(await ways.client.fetch('held'), undefined);
  });

  for (const [name, db] of Object.entries(ways)) {
    await t.test(`each value leaves its owner once, though the reader pauses: ${name}`, async () => {
      const before = writtenBytes(owner.pid);
      const fetching = keys.map(async (key) => (await db.fetch(key)).at(-1));
      await fetching[0];
      block(700);
      assert.deepEqual(await Promise.all(fetching), [...keys.keys()]);
      const sentMiB = (writtenBytes(owner.pid) - before) / MIB;
      assert.ok(sentMiB >= COUNT && sentMiB < COUNT + 5, `it sent ${sentMiB} MiB`);
    });

    await t.test(`every function's result arrives, though the reader pauses: ${name}`, async () => {
      const held = await db.fetchLocked('mine');
      const calling = keys.map(async (key) => (await db.call(key, 'inflate', String(MIB))).length);
      await calling[0];
      block(700);
      assert.deepEqual(new Set(await Promise.all(calling)), new Set([MIB]));
      await held.unlock();
    });
  }

  await t.test('calls that waited for one lock are run no faster than their results are read', async () => {
    const held = await ways.embedded.fetchLocked('near');
    const calling = keys.map(async () => (await ways.embedded.call('near', 'inflate', String(MIB))).length);
    await waitFor('the calls to wait', async () => (await client.locks()).some(({ waiters }) => waiters.length > 0));
    await held.unlock();
    block(700);
    assert.deepEqual(new Set(await Promise.all(calling)), new Set([MIB]));
  });

  await t.test('calls that wait for a lock hold up no read, and a later store does not overtake them', async () => {
    const held = await ways.embedded.fetchLocked('line');
    const calling = keys.map(() => ways.client.call('line', 'count'));
    assert.equal((await ways.client.fetch('k1')).length, MIB);
    calling.push(...keys.map(() => ways.client.call('line', 'count')));
    const locking = ways.client.withLock('line', ({ value }) => Buffer.from(value).toString());
    await held.unlock();
    assert.equal(await locking, String(2 * COUNT));
    await Promise.all(calling);
  });
});
