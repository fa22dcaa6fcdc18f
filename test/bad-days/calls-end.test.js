import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { errorWithTraits, FunctionRefusal, Trait } from '../../dist/api/error-traits.js';
import { fromPlainError, unknownOutcome } from '../../dist/api/errors.js';
import { Access, openFileLocks, Share } from '../../dist/recipes/files/index.js';
import { connectThread } from '../../dist/index.js';
import { errorReply } from '../../dist/net/gateway/http-replies.js';
import { client, relay, SERVE } from '../gateway/support.js';
import { cluster, freeAddresses, node, settled, text } from '../support/cluster.js';
import { daemon } from '../support/daemons.js';
import { waitFor } from '../support/wait.js';

const functions = fileURLToPath(new URL('limits-functions.js', import.meta.url));
const OPTIONS = { ...SERVE, functions, leaseMs: 3000 };
const unknown = (code) => ({ code, outcomeUnknown: true, message: /^the outcome is unknown/ });
const sure = (code) => ({ code, outcomeUnknown: false });
const waitersOf = async (connection) => (await connection.locks()).flatMap(({ waiters }) => waiters).length;

test('an HTTP error says that its outcome is unknown', () => {
  const body = JSON.parse(errorReply(unknownOutcome('UNAVAILABLE', 'why')).body);
  assert.deepEqual(body, { code: 'UNAVAILABLE', message: 'the outcome is unknown: why', outcomeUnknown: true });
  assert.equal(fromPlainError(body).outcomeUnknown, true);
});

test("an error's text counts only if it comes from the first release", () => {
  assert.equal(errorWithTraits('TIMEOUT', 'the outcome is unknown: why', 0).outcomeUnknown, true);
  assert.equal(errorWithTraits('TIMEOUT', 'the outcome is unknown: why', Trait.stated).outcomeUnknown, false);
  const isRefusal = (message, traits) =>
    errorWithTraits('CONDITION_FAILED', message, traits) instanceof FunctionRefusal;
  assert.equal(isRefusal('the function f refused', 0), true);
  assert.equal(isRefusal('the function f failed: connection refused', 0), false);
  assert.equal(isRefusal('the function f refused', Trait.stated), false);
});

describe('every call ends', { concurrency: true }, () => {
  test('calls that are given up', async (t) => {
    const { nodes, dbs } = await cluster(t, [OPTIONS, OPTIONS]);
    const ways = { embedded: dbs[1], client: (await client(t, nodes[1].gatewayAddress)).db };
    for (const [key, db] of Object.entries(ways)) {
      await t.test(`are withdrawn at the owner, and say that they may have run: ${key}`, async () => {
        const held = await dbs[0].fetchLocked(key);
        await assert.rejects(db.call(key, 'count', '', { timeoutMs: 50 }), unknown('TIMEOUT'));
        await waitFor('the withdrawal', async () => (await waitersOf(nodes[0])) === 0);
        const controller = new AbortController();
        const calling = db.call(key, 'count', '', { signal: controller.signal });
        await waitFor('the call to arrive', async () => (await waitersOf(nodes[0])) === 1);
        controller.abort();
        await assert.rejects(calling, unknown('TIMEOUT'));
        await assert.rejects(
          db.conditionalAppend(key, 'always', 'x', { wait: true, timeoutMs: 50 }),
          unknown('TIMEOUT'),
        );
        await assert.rejects(
          dbs[0].conditionalAppend(key, 'always', 'x', { wait: true, timeoutMs: 50 }),
          sure('TIMEOUT'),
        );
        await waitFor('the withdrawals', async () => (await waitersOf(nodes[0])) === 0);
        await assert.rejects(db.store(key, 'x', { timeoutMs: 50 }), sure('TIMEOUT'));
        await held.unlock();
        await db.call(key, 'count');
        assert.equal(text(await db.fetch(key)), '1');
        await assert.rejects(db.conditionalAppend(key, 'cannotConnect', 'x', { wait: true }), sure('CONDITION_FAILED'));
      });
    }

    await t.test('a client that closes does not wait for ever for a call behind its own lock', async () => {
      const { connection, db } = await client(t, nodes[0].gatewayAddress);
      await db.fetchLocked('own');
      await Promise.all([assert.rejects(db.call('own', 'count'), unknown('CLOSED')), connection.close()]);
    });
  });

  test('a timeout and close() do not wait for a stuck shard', async (t) => {
    const embedded = await node(t, OPTIONS);

    const connection = await connectThread(embedded.threadPort());
    const db = await connection.attach('test');
    const held = await db.fetchLocked('held');
    let isStuck = true;
    const blocking = (await embedded.attach('test')).call('k', 'block', '8000').finally(() => {
      isStuck = false;
    });
    const isBlocked = () =>
      db.fetch('absent', { timeoutMs: 200 }).then(
        () => false,
        ({ code }) => code === 'TIMEOUT',
      );
    await waitFor('a read to time out', isBlocked);
    await Promise.all([
      assert.rejects(db.fetchLocked('a', { timeoutMs: 50 }), sure('TIMEOUT')),
      assert.rejects(db.store('b', 'x', { timeoutMs: 50 }), unknown('TIMEOUT')),
    ]);
    await Promise.all([assert.rejects(held.store('x'), unknown('CLOSED')), connection.close()]);
    assert.equal(isStuck, true);
    await blocking;
    await (await embedded.attach('test')).withLocks(['a', 'b', 'held'], () => undefined);
  });

  test('on a node that is cut off, every kind of call fails within ten leases', async (t) => {
    const leaseMs = 1500;
    const peers = (await freeAddresses(2)).sort();
    const flags = ['--functions', functions, '--lease-ms', String(leaseMs)];
    const other = (await daemon(t, { listen: peers[0], peers, flags })).start();
    const embedded = await node(t, { ...OPTIONS, leaseMs, listen: peers[1], peers });
    await settled([embedded], 2);
    const farDb = await other.attach('test');
    await farDb.fetchLocked('far');
    const connections = [embedded, (await client(t, embedded.gatewayAddress)).connection];
    const users = await Promise.all(
      connections.map(async (connection) => ({
        connection,
        db: await connection.attach('test'),
        files: await openFileLocks(connection),
      })),
    );
    const appends = users.map(({ db }) => db.conditionalAppend('list', 'never', 'x', { wait: true }));
    // These round trips let the appends reach their wait for a trigger.
    for (let i = 0; i < 4; i++) for (const { db } of users) await db.watch('list').next();
    other.signal('SIGSTOP');
    const startedAtMs = performance.now();
    const calls = users.flatMap(({ connection, db, files }) => [
      db.fetchLocked('far'),
      db.fetch('far'),
      db.store('far', 'x'),
      db.call('far', 'count'),
      db.traverse().next(),
      db.watch('far').next(),
      db.onTrigger('far', () => {}),
      connection.joinGroup('g'),
      waitFor('the lease to end', async () => !(await embedded.status()).serving).then(() =>
        Promise.any([
          connection.groupMembers('g'),
          files.open({ dev: 1, ino: 1 }, { access: Access.readData, share: Share.all }),
        ]),
      ),
    ]);
    const outcomes = await Promise.allSettled([...appends, ...calls]);
    assert.ok(performance.now() - startedAtMs < 10 * leaseMs);
    const codes = outcomes.flatMap(({ reason }) => reason?.errors ?? [reason]).map((reason) => reason?.code);
    assert.deepEqual(
      codes.filter((code) => code !== 'UNAVAILABLE' && code !== 'LOCK_LOST'),
      [],
    );
    for (const { connection } of users) await assert.rejects(connection.send('all', 1n, 'x'), sure('UNAVAILABLE'));
    other.signal('SIGCONT');
  });

  test('a trigger goes on though a gateway refuses it at first', async (t) => {
    const { nodes, dbs } = await cluster(t, [OPTIONS, OPTIONS, OPTIONS]);
    const way = await relay(t, nodes[2].gatewayAddress);
    const { db } = await client(t, way.address);
    let triggerCount = 0;
    await db.onTrigger('k', () => triggerCount++);
    await nodes[0].administer({ action: 'stop', node: 2 });
    way.cut();
    for (let i = 0; i < 2; i++) await assert.rejects(db.fetch('k'), sure('UNAVAILABLE'));
    await nodes[0].administer({ action: 'continue', node: 2 });
    await settled(nodes);
    triggerCount = 0;
    await waitFor('a trigger', async () => {
      await dbs[0].removeAndTrigger('k', 'rest', '');
      return triggerCount > 1;
    });
  });
});
