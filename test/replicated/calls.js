// The database interface, as every kind of connection must give it. Each check gets a new database at three nodes.
import assert from 'node:assert/strict';
import { code, text } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';

const LARGEST = Buffer.alloc(16 << 20, 'large');

export const REPLICATED = { replicated: true };

const CHECKS = {
  async 'stores and deletes are seen at every node'([a, b, c]) {
    assert.equal(await a.fetch('key'), undefined);
    await a.store('key', 'one');
    assert.equal(text(await b.fetch('key')), 'one');
    await Promise.all(['two', 'three', 'four'].map((value) => b.store('key', value)));
    assert.equal(text(await c.fetch('key')), 'four');
    await c.delete('key');
    await c.delete('never stored');
    assert.equal(await a.fetch('key'), undefined);
  },

  async 'keys and values may be empty, or as long as the limits'([a, b, c]) {
    for (const key of ['', 'k'.repeat(4096)]) {
      await a.store(key, '');
      assert.equal(await b.withLock(key, ({ value }) => text(value)), '');
    }
    await a.store('large', LARGEST);
    await b.withLock('large', ({ value }) => assert.ok(LARGEST.equals(value)));
    await assert.rejects(b.store('large', Buffer.alloc(LARGEST.length + 1)), code('TOO_LARGE'));
    assert.ok(LARGEST.equals(await c.fetch('large')));
    await c.delete('large');
  },

  async 'a handle stores in order, and not after its unlock'([a, b]) {
    const held = await a.fetchLocked('key');
    await Promise.all([held.store('one'), held.delete(), held.store('two')]);
    assert.equal(text(await b.fetch('key')), 'two');
    await held.storeUnlock('three');
    await assert.rejects(held.store('late'), code('LOCK_LOST'));
    const next = await b.fetchLocked('key');
    assert.equal(text(next.value), 'three');
    await next.deleteUnlock();
    assert.equal(await a.fetch('key'), undefined);
  },

  async 'locks exclude each other, and their fences rise'(databases) {
    let [holders, lastFence] = [0, 0n];
    const addOne = async (record) => {
      assert.equal(++holders, 1);
      assert.ok(record.fence > lastFence);
      lastFence = record.fence;
      await record.store(String(Number(text(record.value) ?? 0) + 1));
      holders--;
    };
    await Promise.all(Array.from({ length: 90 }, (_, i) => databases[i % 3].withLock('sum', addOne)));
    assert.equal(text(await databases[0].fetch('sum')), '90');
  },

  async 'withLocks does not deadlock'(databases) {
    const move = async ([from, to]) => {
      await from.store(String(Number(text(from.value) ?? 0) - 1));
      await to.store(String(Number(text(to.value) ?? 0) + 1));
    };
    const keysOf = (i) => (i % 4 === 0 ? ['y', 'x'] : ['x', 'y']);
    await Promise.all(Array.from({ length: 20 }, (_, i) => databases[i % 3].withLocks(keysOf(i), move)));
    assert.deepEqual([text(await databases[0].fetch('x')), text(await databases[0].fetch('y'))], ['-10', '10']);
  },

  async 'a wait that is given up changes nothing, and leaves no lock'([a, b, c]) {
    const held = await a.fetchLocked('key');
    await held.store('1');
    for (const db of [a, b]) {
      const waits = [
        (options) => db.fetchLocked('key', options),
        (options) => db.withLocks(['free', 'key'], () => assert.fail('the lock is held'), options),
        (options) => db.store('key', '9', options),
        (options) => db.delete('key', options),
        (options) => db.call('key', 'add', '1', options),
      ];
      for (const wait of waits) {
        await assert.rejects(wait({ timeoutMs: 0 }), { ...code('BUSY'), outcomeUnknown: false });
        await assert.rejects(wait({ timeoutMs: 20 }), { ...code('TIMEOUT'), outcomeUnknown: false });
        await assert.rejects(wait({ signal: AbortSignal.timeout(20) }), { name: 'TimeoutError' });
      }
    }
    await held.unlock();
    // Shorter than the lease after which a forgotten lock would end by itself.
    const valueOf = ([, record]) => text(record.value);
    assert.equal(await c.withLocks(['free', 'key'], valueOf, { timeoutMs: 8000 }), '1');
  },

  async 'timeoutMs 0 gets a free record from another node'([a, b, c]) {
    await a.store('key', 'one', { timeoutMs: 0 });
    await (await b.fetchLocked('key', { timeoutMs: 0 })).storeUnlock('two');
    await c.delete('key', { timeoutMs: 0 });
    assert.equal(await a.fetch('key'), undefined);
  },

  async 'each function call counts once, through a recovery'(databases, [connection]) {
    const calls = Array.from({ length: 60 }, async (_, i) =>
      Number(text(await databases[i % 3].call('sum', 'add', '1'))),
    );
    await connection.administer({ action: 'recover' });
    assert.deepEqual(
      (await Promise.all(calls)).sort((x, y) => x - y),
      calls.map((_, i) => i + 1),
    );
  },

  async 'a function that fails leaves the record unchanged and free'([a, b, c]) {
    await a.store('key', 'as it was');
    await assert.rejects(b.call('key', 'vandalise'), { ...code('CONDITION_FAILED'), message: /oops/ });
    await assert.rejects(b.call('key', 'swell'), code('TOO_LARGE'));
    await assert.rejects(b.call('key', 'missing'), { ...code('INVALID'), message: /no function "missing"/ });
    await assert.rejects(b.conditionalAppend('key', 'hasRoom', 'x'), code('CONDITION_FAILED'));
    await assert.rejects(b.removeAndTrigger('key', 'remove', 'x'), code('CONDITION_FAILED'));
    assert.equal(await c.withLock('key', ({ value }) => text(value), { timeoutMs: 0 }), 'as it was');
  },

  async 'a function may be given the longest value'([a, b]) {
    await a.conditionalAppend('key', 'hasRoom', LARGEST);
    assert.ok(LARGEST.equals(await b.fetch('key')));
    await a.delete('key');
  },

  async 'a trigger wakes listeners and an append that waits'([a, b, c]) {
    await a.conditionalAppend('seats', 'hasRoom', 'a');
    await b.conditionalAppend('seats', 'hasRoom', 'b');
    await assert.rejects(c.conditionalAppend('seats', 'hasRoom', 'c', { wait: true, timeoutMs: 50 }), code('TIMEOUT'));
    let triggers = 0;
    const stop = await b.onTrigger('seats', () => triggers++);
    const waiting = c.conditionalAppend('seats', 'hasRoom', 'c', { wait: true });
    await a.removeAndTrigger('seats', 'remove', 'a');
    await waiting;
    await waitFor('the trigger', () => triggers > 0);
    stop();
    assert.equal(text(await a.fetch('seats')), 'bc');
    await a.removeAndTrigger('seats', 'remove', 'bc');
    assert.equal(await b.fetch('seats'), undefined);
  },

  async 'a watch follows stores, functions and deletes'([a, b, c]) {
    const values = c.watch('key');
    const next = async () => text((await values.next()).value);
    assert.equal(await next(), undefined);
    const held = await a.fetchLocked('key');
    await held.store('1');
    assert.equal(await next(), '1');
    await held.unlock();
    await b.call('key', 'add', '1');
    assert.equal(await next(), '2');
    await b.delete('key');
    assert.equal(await next(), undefined);
    await values.return();
  },

  async 'a delegation is called back before a store'([a, b, c], [owner], isRouted) {
    const revocations = async () => (await owner.status()).local.revocations;
    await a.store('key', 'old');
    const before = await revocations();
    for (let i = 0; i < 20; i++) assert.equal(text(await b.fetch('key')), 'old');
    await a.store('key', 'new');
    // Routed reads go to the owner, so nothing is lent.
    if (!isRouted) assert.equal(await revocations(), before + 1);
    for (let i = 0; i < 20; i++) assert.equal(text(await b.fetch('key')), 'new');
    await c.delete('key');
    assert.equal(await b.fetch('key'), undefined);
  },

  async 'a traversal yields each record once, and no backup'(databases) {
    const keys = Array.from({ length: 300 }, (_, i) => `key ${i}`);
    await Promise.all(keys.map((key, i) => databases[i % 3].store(key, key)));
    await databases[0].delete(keys.pop());
    const seen = [];
    for await (const [key, value] of databases[1].traverse()) {
      assert.deepEqual(key, value);
      seen.push(text(key));
    }
    assert.deepEqual(seen.sort(), keys.sort());
  },
};

export const CHECK_NAMES = Object.keys(CHECKS);

export async function check(name, way, connections) {
  const databases = await Promise.all(connections.map((each) => each.attach(`${way}: ${name}`, REPLICATED)));
  await CHECKS[name](databases, connections, way === 'routed clients');
}
