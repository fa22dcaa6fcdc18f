import assert from 'node:assert/strict';
import { once } from 'node:events';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { VALUE_BYTES_MAX } from '../../dist/api/limits.js';
import { connect } from '../../dist/index.js';
import { cluster, code, freeAddresses, text } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';
import { aborted, block, client, gateway, isBusy, SERVE, TRANSPORTS } from './support.js';

for (const [transport, start] of Object.entries(TRANSPORTS)) {
  test(`a client on ${transport}`, async (t) => {
    const address = await start(t, { shards: 2, leaseMs: 10_000 });
    const { connection, db } = await client(t, address);
    const { db: other } = await client(t, `http://${address}/`);

    await t.test('tells an empty value from none, and one database from another', async () => {
      await db.store('k', '');
      assert.deepEqual(await other.fetch('k'), new Uint8Array(0));
      assert.equal(await (await connection.attach('second')).fetch('k'), undefined);
      await db.delete('k');
      assert.equal(await other.fetch('k'), undefined);
    });

    await t.test('gives a lock to a handle, not to the connection', async () => {
      const record = await db.fetchLocked('k');
      await assert.rejects(db.fetchLocked('k', { timeoutMs: 0 }), code('BUSY'));
      await assert.rejects(db.store('k', 'v', { timeoutMs: 0 }), code('BUSY'));
      await assert.rejects(db.fetchLocked('k', { timeoutMs: 20 }), code('TIMEOUT'));
      const next = db.fetchLocked('k');
      record.store('one');
      await record.storeUnlock('two');
      assert.equal(text((await next).value), 'two');
      assert.ok((await next).fence > record.fence);
      await (await next).deleteUnlock();
    });

    await t.test('ends an aborted wait with its reason, and leaves nothing behind', async () => {
      const record = await other.fetchLocked('k');
      const controller = new AbortController();
      const { signal } = controller;
      const waits = [db.fetchLocked('k', { signal }), db.store('k', 'v', { signal })];
      await db.fetch('k');
      waits.push(db.fetchLocked('granted too late', { signal }));
      controller.abort('enough');
      await Promise.all(waits.map((wait) => assert.rejects(wait, (reason) => reason === 'enough')));
      await record.unlock();
      for (const key of ['k', 'granted too late'])
        await waitFor('a free lock', async () => !(await isBusy(other, key)));
      assert.equal(await db.fetch('k'), undefined);
    });

    await t.test('applies waiting stores in order, from copies of their bytes', async () => {
      const record = await other.fetchLocked('line');
      const bytes = Buffer.from('1');
      const stores = [db.store('line', bytes)];
      await assert.rejects(db.fetchLocked('line', { timeoutMs: 150 }), code('TIMEOUT'));
      const between = db.withLock('line', ({ value }) => text(value));
      stores.push(db.store('line', bytes.fill('2')));
      bytes.fill('3');
      await record.unlock();
      await Promise.all(stores);
      assert.deepEqual([await between, text(await db.fetch('line'))], ['1', '2']);
    });

    await t.test('reads more at once than the gateway will queue', async () => {
      const value = Buffer.alloc(VALUE_BYTES_MAX, 'mainz');
      await db.store('big', value);
      const record = await db.fetchLocked('bystander');
      const reads = Array.from({ length: 8 }, async () => value.equals(await db.fetch('big')));
      assert.deepEqual(await Promise.all(reads), Array(8).fill(true));
      await record.unlock();
    });

    await t.test('runs commands and hears of events', async () => {
      const finished = once(connection, 'recoveryFinished');
      await connection.administer({ action: 'recover' });
      assert.equal((await finished)[0].generation, (await connection.status()).generation);
      await assert.rejects(connection.administer({ action: 'dance' }), code('INVALID'));
    });

    await t.test('on close finishes its stores, ends its waits and frees its locks', async () => {
      const leaving = await client(t, `ws://${address}`);
      const [kept, stored] = await Promise.all([leaving.db.fetchLocked('a'), leaving.db.fetchLocked('b')]);
      const waits = [leaving.db.fetchLocked('a'), leaving.db.store('a', 'never')];
      const ended = waits.map((wait) => assert.rejects(wait, code('CLOSED')));
      const storing = stored.storeUnlock('last');
      await Promise.all([leaving.connection.close(), storing, ...ended]);
      assert.equal(kept.signal.reason.code, 'LOCK_LOST');
      await assert.rejects(leaving.db.fetch('a'), code('CLOSED'));
      assert.deepEqual(await db.withLocks(['a', 'b'], (all) => all.map(({ value }) => text(value))), [
        undefined,
        'last',
      ]);
    });
  });
}

test('leases', async (t) => {
  const address = await gateway(t);
  const { db } = await client(t, address);

  await t.test('one starts at the grant and renews itself', async () => {
    const first = await db.fetchLocked('k');
    const waiting = db.fetchLocked('k', { leaseMs: 1200 });
    await sleep(1400);
    await first.unlock();
    const record = await waiting;
    await sleep(2500);
    assert.equal(record.signal.aborted, false);
    await record.storeUnlock('v');
  });

  await t.test("a blocked client keeps a lock past the node's lease, but not past the lock's", async () => {
    const [long, short] = await Promise.all([db.fetchLocked('long'), db.fetchLocked('short', { leaseMs: 600 })]);
    block(1600);
    assert.equal((await aborted(short.signal)).code, 'LOCK_LOST');
    await assert.rejects(short.storeUnlock('late'), code('LOCK_LOST'));
    await sleep(400);
    await long.storeUnlock('v');
    assert.equal(await db.withLock('short', ({ value }) => value), undefined);
  });

  await t.test('a grant that lay unread until it ran out is not handed over', async () => {
    const waiting = db.fetchLocked('k', { leaseMs: 100 });
    await new Promise(setImmediate);
    block(1000);
    await assert.rejects(waiting, code('LOCK_LOST'));
  });
});

test('connect names what is wrong', async () => {
  for (const urls of [[], '', 'ftp://127.0.0.1:1', '127.0.0.1:99999', 'ws://127.0.0.1:1/path', [7], undefined]) {
    await assert.rejects(connect(urls), code('INVALID'));
  }
  const [address] = await freeAddresses(1);
  await assert.rejects(connect(address), { code: 'UNAVAILABLE', message: /connection refused/ });
  await assert.rejects(connect(address, { timeoutMs: 100 }), code('UNAVAILABLE'));
  const signal = AbortSignal.timeout(50);
  await assert.rejects(connect(address, { timeoutMs: Infinity, signal }), { name: 'TimeoutError' });
});

test('clients of three nodes count exactly, under rising fences', async (t) => {
  const { nodes, dbs } = await cluster(
    t,
    [1, 2, 4].map((shards) => ({ ...SERVE, shards, leaseMs: 5000 })),
  );
  const clients = await Promise.all([...nodes, ...nodes].map(({ gatewayAddress }) => client(t, gatewayAddress)));
  const fences = Array(8).fill(0n);
  const count = async (db) => {
    for (let i = 0; i < 16; i++) {
      await db.withLock(`counter ${i % 8}`, async (record) => {
        assert.ok(record.fence > fences[i % 8]);
        fences[i % 8] = record.fence;
        await new Promise(setImmediate);
        record.store(String(Number(text(record.value) ?? 0) + 1));
      });
    }
  };
  await Promise.all(clients.flatMap(({ db }) => Array.from({ length: 32 }, () => count(db))));
  for (let i = 0; i < 8; i++) assert.equal(text(await dbs[0].fetch(`counter ${i}`)), String(6 * 32 * 2));
});
