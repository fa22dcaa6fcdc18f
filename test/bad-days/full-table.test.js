import assert from 'node:assert/strict';
import { test } from 'node:test';
import { Ask } from '../../dist/net/protocol/frames.js';
import { bareClient, lockFrame, message } from '../gateway/bare-client.js';
import { client, SERVE } from '../gateway/support.js';
import { cluster, code, node, text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));

test('full tables block no delete, commit, watch or command', async (t) => {
  const settings = () => ({ ...SERVE, memoryLimitBytes: 1 << 20, leaseMs: 3000, dataDir: temporaryDirectory() });
  const { nodes, dbs } = await cluster(t, times(2, settings));
  const { connection, db } = await client(t, nodes[0].gatewayAddress);
  for (const size of [2000, 1]) {
    for (let i = 0, refusalCount = 0; refusalCount < 100; i++) {
      const error = await dbs[i % 2].store(`${size}-${i}`, Buffer.alloc(size)).catch((reason) => reason);
      refusalCount = error?.code === 'FULL' ? refusalCount + 1 : 0;
    }
  }
  await assert.rejects(db.store('more', Buffer.alloc(2000)), code('FULL'));

  for (const [i, each] of [connection, ...nodes].entries()) {
    const users = await each.attach(`users${i}`, { persistent: true });
    await users.store('admin', 'x');
    assert.equal(text(await users.fetch('admin')), 'x');
  }
  const watch = db.watch('later');
  assert.equal((await watch.next()).value, undefined);
  await connection.administer({ action: 'recover' });
  const others = times(20, (i) => `2000-${2 * i + 1}`);
  await Promise.all(others.map((key) => db.delete(key)));
  for (const key of others) assert.equal(await dbs[1].fetch(key), undefined);
  await waitFor('room', () => dbs[1].store('later', 'seen').then(() => true));
  assert.equal(text((await watch.next()).value), 'seen');
});

test("a client that uses up the gateway's claims blocks no other's deletes, commits or commands", async (t) => {
  const { gatewayAddress } = await node(t, { ...SERVE, leaseMs: 5000, dataDir: temporaryDirectory() });
  const { connection, db } = await client(t, gatewayAddress);
  await Promise.all(times(40, (i) => db.fetchLocked(`held${i}`, { leaseMs: 60_000 })));
  await db.store('doomed', 'x');
  const longKey = 'k'.repeat(4096);
  await db.fetchLocked(longKey, { leaseMs: 60_000 });
  const greedy = await bareClient(t, gatewayAddress);
  for (let batch = 0; batch < 31; batch++)
    await greedy.send(message(times(1000, (i) => lockFrame(1000 * batch + i + 1, longKey))));
  await greedy.send(message([...times(10, (i) => lockFrame(40_000 + i, 'held0')), [Ask.heartbeat, 7, 0, 0]]));
  await waitFor('the answers', () => greedy.answers.some(({ a }) => a === 40_009));
  await assert.rejects(db.store('other', 'x'), code('FULL'));

  await db.delete('doomed');
  const users = await connection.attach('users', { persistent: true });
  await users.store('admin', 'x');
  await connection.administer({ action: 'recover' });
  assert.equal(text(await users.fetch('admin')), 'x');
  assert.equal((await fetch(`http://${gatewayAddress}/v1/db/test/doomed`)).status, 404);
});
