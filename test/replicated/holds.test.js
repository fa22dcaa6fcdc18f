// How a client's lock on a replicated record ends, and who may use it.
import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { describe, test } from 'node:test';
import { ERROR_CODES } from '../../dist/api/errors.js';
import { Operation } from '../../dist/api/operations.js';
import { head } from '../../dist/engine/wire/frame.js';
import { Answer, Ask, NO_TIMEOUT } from '../../dist/net/protocol/frames.js';
import { bareClient, message } from '../gateway/bare-client.js';
import { child, client, isBusy, SERVE } from '../gateway/support.js';
import { cluster, code, node, text } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';
import { REPLICATED } from './calls.js';

const HOLDER_HOST = new URL('holder-host.js', import.meta.url);
/** Longer than any wait here, so a lock that comes free has not just run out. */
const LONG_LEASE_MS = 600_000;
/** For a machine that is busy with other tests. */
const SLACK_MS = 2000;
/** As docs/reference/protocol.md has them. */
const [RENEW, STORE, UNLOCK, DELETE] = [0, 1, 2, 4];

/** Gives a function that performs an operation on a hold, and resolves with `done` or the error's code. */
async function bareHolder(t, address, key) {
  const { answers, send } = await bareClient(t, address);
  await send(message([[head(Ask.attach, 0, 1), 0, 0, 0, Buffer.from('mainz:replicated:holds')]]));
  let lastId = 0;
  return async (operation, token, number, flags, payload = '') => {
    const id = ++lastId;
    const argument = Buffer.concat([token, Buffer.from(Int32Array.of(number, flags).buffer), Buffer.from(payload)]);
    await send(message([[head(Ask.perform, operation << 4, 1), id, NO_TIMEOUT, 0, Buffer.from(key), argument]]));
    const isAnswer = ({ type, a }) => a === id && (type === Answer.done || type === Answer.failed);
    const { type, b } = await waitFor('the answer', () => answers.find(isAnswer));
    return type === Answer.done ? 'done' : ERROR_CODES[b];
  };
}

describe('holds', { concurrency: true }, () => {
  test('in a cluster of three', { concurrency: true }, async (t) => {
    const { nodes } = await cluster(t, Array(3).fill({ ...SERVE, leaseMs: 2000 }));
    const [address, otherAddress] = nodes.map(({ gatewayAddress }) => gatewayAddress);
    const db = await nodes[2].attach('holds', REPLICATED);
    const valueUnderLock = (key, timeoutMs) => db.withLock(key, ({ value }) => text(value), { timeoutMs });

    const scenarios = {
      async 'a client that closes finishes its stores, and frees its locks at once'(t) {
        const { connection } = await client(t, address);
        const own = await connection.attach('holds', REPLICATED);
        const held = await own.fetchLocked('closed', { leaseMs: LONG_LEASE_MS });
        const blocker = await db.fetchLocked('awaited');
        const waiting = assert.rejects(own.fetchLocked('awaited', { leaseMs: LONG_LEASE_MS }), code('CLOSED'));
        const stores = Promise.all([
          held.store('first'),
          held.store('under the lock'),
          own.store('put', 'not awaited'),
        ]);
        await connection.close();
        await Promise.all([stores, waiting]);
        assert.ok(held.signal.aborted);
        assert.equal(await valueUnderLock('closed', 0), 'under the lock');
        assert.equal(await valueUnderLock('put', 0), 'not awaited');
        await blocker.unlock();
        await valueUnderLock('awaited', 4000);
      },

      async "a killed client's lock is free within 5 s, whatever its lease"(t) {
        const { process, exited } = await child(t, HOLDER_HOST, { address, key: 'killed', leaseMs: LONG_LEASE_MS });
        process.kill('SIGKILL');
        await exited;
        const killedAtMs = performance.now();
        assert.ok(await isBusy(db, 'killed'), 'the gateway cannot tell a dead client from one that will come back');
        assert.equal(await valueUnderLock('killed', 5000 + SLACK_MS), 'from the child');
        t.diagnostic(`free after ${Math.round(performance.now() - killedAtMs)} ms`);
      },

      async "a frozen client's lock is free after its lease, and its store is refused"(t) {
        const leaseMs = 5000 + SLACK_MS;
        const { process } = await child(t, HOLDER_HOST, { address, key: 'frozen', leaseMs });
        process.kill('SIGSTOP');
        const frozenAtMs = performance.now();
        const next = await db.fetchLocked('frozen', { timeoutMs: leaseMs + SLACK_MS });
        assert.ok(performance.now() - frozenAtMs > leaseMs - SLACK_MS);
        process.kill('SIGCONT');
        process.send('store');
        assert.equal((await once(process, 'message'))[0], 'LOCK_LOST');
        assert.equal(text(await db.fetch('frozen')), 'from the child');
        await next.unlock();
      },

      async 'a forged, stale or repeated write changes nothing, and disturbs no holder'(t) {
        const [first, second] = await Promise.all([address, otherAddress].map((each) => bareHolder(t, each, 'bare')));
        const { holdLock, holdWrite } = Operation;
        const token = randomBytes(16);
        const expectLost = async (wrong) => {
          for (const flags of [RENEW, STORE, DELETE, UNLOCK, STORE | UNLOCK])
            for (const ask of [first, second]) assert.equal(await ask(holdWrite, wrong, 9, flags, 'bad'), 'LOCK_LOST');
        };
        await expectLost(token);
        assert.equal(await first(holdLock, token, LONG_LEASE_MS, 0), 'done');
        assert.equal(await first(holdWrite, token, 1, STORE, 'one'), 'done');
        assert.equal(await second(holdWrite, token, 2, STORE, 'two'), 'done');
        assert.equal(await first(holdWrite, token, 2, STORE, 'repeated'), 'done');
        assert.equal(await first(holdWrite, token, 1, STORE | UNLOCK, 'overtaken'), 'LOCK_LOST');
        for (const at of [0, 4, 8, 15]) await expectLost(token.map((byte, i) => (i === at ? byte ^ 1 : byte)));
        assert.equal(await first(holdWrite, token.subarray(1), 3, STORE), 'INVALID');
        assert.equal(text(await db.fetch('bare')), 'two');
        assert.equal(await second(holdWrite, token, 3, STORE | UNLOCK, 'three'), 'done');

        const { connection } = await client(t, address);
        const next = await (await connection.attach('holds', REPLICATED)).fetchLocked('bare');
        assert.equal(await first(holdWrite, token, 3, STORE | UNLOCK, 'three'), 'LOCK_LOST');
        await expectLost(token);
        assert.ok(await isBusy(db, 'bare'));
        assert.equal(text(await db.fetch('bare')), 'three');
        await next.storeUnlock('still held');
      },
    };
    await Promise.all(Object.entries(scenarios).map(([name, scenario]) => t.test(name, scenario)));
  });

  test('a cluster of one serves without a backup, once no earlier client can trust a lock', async (t) => {
    const startedAtMs = performance.now();
    const lone = await node(t, SERVE);
    const { connection } = await client(t, lone.gatewayAddress);
    const [own, embedded] = await Promise.all([connection, lone].map((each) => each.attach('holds', REPLICATED)));
    await own.withLock('key', async (record) => {
      assert.ok(performance.now() - startedAtMs > 4000);
      assert.ok(await isBusy(embedded, 'key'));
      await record.store('value');
    });
    assert.equal(await embedded.withLock('key', ({ value }) => text(value)), 'value');
  });

  test('a lone node without a gateway does not wait', async (t) => {
    const lone = await node(t, { shards: 1 });
    const startedAtMs = performance.now();
    const db = await lone.attach('holds', REPLICATED);
    await db.store('key', 'value');
    assert.ok(performance.now() - startedAtMs < 4000);
    assert.equal(text(await db.fetch('key')), 'value');
  });
});
