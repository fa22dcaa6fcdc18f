import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startNode } from '../../dist/index.js';
import { cluster, code, text } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';
import { FUNCTIONS, inBothWays } from '../support/ways.js';

test('functions, delegations, traversal, watches and messages', (t) =>
  inBothWays(t, async (t, { way, connections, nodes }) => {
    const [a, b, c] = await Promise.all(connections.map((connection) => connection.attach(way)));
    const figure = async (i, name) => (await nodes[i].status()).local[name];
    const recover = () => nodes[0].administer({ action: 'recover' });

    await t.test('a call runs at the owner, and a run of calls brings the record', async () => {
      await a.store('sum', '0');
      const before = await figure(1, 'migrationsIn');
      for (let i = 1; i <= 6; i++) assert.equal(text(await b.call('sum', 'add', '1')), String(i));
      assert.equal(await figure(1, 'migrationsIn'), before);
      await b.call('sum', 'add', '1');
      await waitFor('the migration', async () => (await figure(1, 'migrationsIn')) === before + 1);
    });

    await t.test('calls from every node count exactly through recoveries', async () => {
      let [isDone, count] = [false, 0];
      const lanes = [a, b, c, a, b, c].map(async (db) => {
        for (; !isDone; count++) await db.call('exact', 'add', '1');
      });
      for (let i = 0; i < 5; i++) await recover();
      isDone = true;
      await Promise.all(lanes);
      assert.equal(text(await c.fetch('exact')), String(count));
    });

    await t.test('a function that fails leaves the record unchanged', async () => {
      await a.store('safe', 'as it was');
      await assert.rejects(b.call('safe', 'vandalise'), { ...code('CONDITION_FAILED'), message: /oops/ });
      await assert.rejects(b.call('safe', 'dawdle'), { ...code('CONDITION_FAILED'), message: /synchronous/ });
      await assert.rejects(b.call('safe', 'swell'), code('TOO_LARGE'));
      await assert.rejects(b.call('safe', 'constructor'), { ...code('INVALID'), message: /no function "constructor"/ });
      assert.equal(text(await c.fetch('safe')), 'as it was');
    });

    await t.test('an append that waits is woken by a trigger on another node', async () => {
      await a.conditionalAppend('seats', 'hasRoom', 'a');
      await b.conditionalAppend('seats', 'hasRoom', 'b');
      await assert.rejects(c.conditionalAppend('seats', 'hasRoom', 'c'), code('CONDITION_FAILED'));
      await assert.rejects(
        c.conditionalAppend('seats', 'hasRoom', 'c', { wait: true, timeoutMs: 50 }),
        code('TIMEOUT'),
      );
      let triggers = 0;
      const stop = await b.onTrigger('seats', () => triggers++);
      const waiting = c.conditionalAppend('seats', 'hasRoom', 'c', { wait: true });
      await assert.rejects(a.removeAndTrigger('seats', 'remove', 'x'), code('CONDITION_FAILED'));
      await a.removeAndTrigger('seats', 'remove', 'a');
      await waiting;
      await waitFor('the trigger', () => triggers === 1);
      stop();
      assert.equal(text(await a.fetch('seats')), 'bc');
    });

    await t.test('a record is lent once it is contended, and called in before a write', async () => {
      await a.store('read', 'old');
      const [lent, revoked] = [await figure(0, 'delegations'), await figure(0, 'revocations')];
      await b.fetch('read');
      assert.equal(await figure(0, 'delegations'), lent);
      for (let i = 0; i < 50; i++) assert.equal(text(await b.fetch('read')), 'old');
      assert.equal(await figure(0, 'delegations'), lent + 1);
      await a.store('read', 'new', { timeoutMs: 0 });
      assert.equal(await figure(0, 'revocations'), revoked + 1);
      for (let i = 0; i < 5; i++) assert.equal(text(await b.fetch('read')), 'new');
      await c.delete('read', { timeoutMs: 0 });
      assert.equal(await b.fetch('read'), undefined);
    });

    await t.test('a traversal sees each record once while they migrate', async () => {
      const dbs = await Promise.all(connections.map((connection) => connection.attach(`${way} traversal`)));
      const keys = Array.from({ length: 1500 }, (_, i) => `key ${i}`.padEnd(i % 100));
      await Promise.all(keys.map((key, i) => dbs[i % 3].store(key, key)));
      await dbs[0].delete(keys.pop());
      const seen = [];
      const moves = [];
      for await (const [key, value] of dbs[1].traverse()) {
        assert.deepEqual(key, value);
        moves.push(dbs[seen.push(text(key)) % 3].withLock(keys[(seen.length * 7) % keys.length], () => {}));
      }
      await Promise.all(moves);
      assert.deepEqual(seen.sort(), keys.sort());
    });

    await t.test('a watch follows stores on any node, through a recovery', async () => {
      const held = await a.fetchLocked('watched');
      await held.store('0');
      const controller = new AbortController();
      const values = c.watch('watched', { signal: controller.signal });
      const next = async () => text((await values.next()).value);
      assert.equal(await next(), '0');
      await held.store('1');
      assert.equal(await next(), '1');
      await held.unlock();
      await recover();
      await b.call('watched', 'add', '1');
      assert.equal(await next(), '2');
      await b.delete('watched');
      assert.equal(await next(), undefined);
      const waiting = values.next();
      controller.abort();
      await assert.rejects(waiting, { name: 'AbortError' });
    });

    await t.test('messages reach one node or all, once and in order, through recoveries', async () => {
      const service = 2n ** 64n - 2n;
      const inboxes = connections.map(() => []);
      const stops = await Promise.all(
        connections.map((connection, i) =>
          connection.onMessage(service, (data, { from }) => inboxes[i].push(`${from}:${text(data)}`)),
        ),
      );
      let [isRecovering, count] = [true, 0];
      void recover()
        .then(recover)
        .finally(() => {
          isRecovering = false;
        });
      while (isRecovering) await connections[1].send('all', service, String(count++));
      await connections[1].send(2, service - 1n, 'for another service');
      await connections[1].send(2, service, 'last');
      const all = Array.from({ length: count }, (_, i) => `1:${i}`);
      await waitFor('the messages', () => inboxes[2].length > count && inboxes.every(({ length }) => length >= count));
      assert.deepEqual(inboxes, [all, all, [...all, '1:last']]);
      for (const stop of stops) stop();
      await assert.rejects(connections[0].send(9, service, ''), code('UNAVAILABLE'));
      await assert.rejects(connections[0].send(0, 5, ''), code('INVALID'));
    });
  }));

test('nodes whose functions differ say so, and a module that cannot be loaded is named', async (t) => {
  const { nodes } = await cluster(t, [{ functions: FUNCTIONS }, {}]);
  assert.match(
    await waitFor('a warning', async () => (await nodes[1].status()).warnings[0]),
    /has other record functions/,
  );
  await assert.rejects(startNode({ functions: 'no-such-module.js' }), {
    ...code('INVALID'),
    message: /no-such-module\.js cannot be loaded/,
  });
});
