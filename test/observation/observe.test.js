import assert from 'node:assert/strict';
import { test } from 'node:test';
import { connect } from '../../dist/index.js';
import { cluster, freeAddresses, node } from '../support/cluster.js';
import { waitFor } from '../support/wait.js';
import { mainz, serve } from '../cli/command.js';

const NASTY = Buffer.concat([Buffer.from('é"\\\n\x1b[2J<b>'), Buffer.of(0xff)]);
const NASTY_TEXT = 'é"\\\\\\x0a\\x1b[2J<b>\\xff';

test('observing a cluster', async (t) => {
  const { nodes, dbs } = await cluster(
    t,
    [1, 2, 1].map((shards) => ({ shards, serve: '127.0.0.1:0', leaseMs: 3000 })),
  );
  const run = (...words) => mainz([...words, '--gateway', nodes[0].gatewayAddress]);
  const get = (path, i = 0) => fetch(`http://${nodes[i].gatewayAddress}${path}`);

  await t.test('top and locks say so when there is nothing, and leave out the locks of groups', async () => {
    assert.deepEqual(await nodes[0].hotKeys(), []);
    assert.equal((await run('top')).code, 1);
    const group = await nodes[1].joinGroup('g');
    const { code, stdout } = await run('locks', '--longer-than', '0');
    assert.deepEqual([code, stdout], [0, 'No lock is held or waited for that long\n']);
    await group.leave();
  });

  await t.test('locks shows the holder and the waiters on every node', async () => {
    const client = await connect(nodes[1].gatewayAddress);
    const earlier = await dbs[2].fetchLocked('earlier');
    const record = await dbs[2].fetchLocked(NASTY);
    await earlier.unlock();
    const waits = [dbs[0], await client.attach('test')].map((db) => db.withLock(NASTY, () => {}));
    const [lock, ...others] = await waitFor('two waiters', async () => {
      const locks = await client.locks();
      return locks[0].waiterCount === 2 && locks[0].holder.forMs > 200 && locks;
    });
    const who = ({ node, who }) => `${node} ${who}`;
    assert.deepEqual([lock.database, lock.key, others], ['test', NASTY_TEXT, []]);
    assert.match(who(lock.holder), /^2 thread \d+$/);
    assert.match(lock.waiters.map(who).sort().join(), /^0 thread \d+,1 (client 127\.0\.0\.1|thread \d+)$/);
    const { code, stdout } = await run('locks', '--longer-than', '100ms');
    assert.equal(code, 1);
    assert.ok(stdout.includes(NASTY_TEXT) && /holds.*\nwaits.*\nwaits.*\n$/.test(stdout), stdout);
    assert.equal(JSON.parse((await run('locks', '--json')).stdout)[0].key, NASTY_TEXT);
    await Promise.all([record.unlock(), ...waits]);
    await client.close();
    assert.deepEqual(await nodes[0].locks(), []);
  });

  await t.test('top finds the hot key among many cold ones', async () => {
    let isDone = false;
    const load = dbs.slice(1).map(async (db) => {
      for (let i = 0; !isDone; i++) await db.fetch(i % 2 === 0 ? 'hot'.padEnd(300, '.') : `cold ${i}`);
    });
    const [hottest, second] = await waitFor('a hot key', async () => {
      const keys = await nodes[0].hotKeys();
      return keys[0].key.startsWith('hot') && keys[0].nodes.length === 2 && keys;
    });
    const { code, stdout } = await run('top', '--limit', '1');
    isDone = true;
    await Promise.all(load);
    assert.deepEqual(
      { ...hottest, perSecond: 0 },
      { database: 'test', key: `${'hot'.padEnd(200, '.')}…`, perSecond: 0, nodes: [1, 2] },
    );
    assert.ok(hottest.perSecond > (second?.perSecond ?? 0));
    assert.equal(code, 0);
    assert.match(stdout, /^CALLS\/S.*\n[\d.]+ +1,2 +test +hot\.+…\n$/);
  });

  await t.test('the metrics count exactly', async () => {
    const scrape = async () => {
      const lines = (await (await get('/metrics')).text()).split('\n').filter((line) => /^mainz_/.test(line));
      return Object.fromEntries(
        lines.map((line) => line.slice(6).split(' ')).map(([name, value]) => [name, Number(value)]),
      );
    };
    await dbs[1].store('counted', 'a');
    const before = await scrape();
    for (let i = 0; i < 5; i++) await dbs[0].withLock('counted', (record) => record.store('b'));
    for (let i = 0; i < 3; i++) await dbs[0].fetch('counted');
    await nodes[0].administer({ action: 'recover' });
    const after = await scrape();
    const names = ['locks_total', 'stores_total', 'reads_total', 'recoveries_total', 'lock_wait_seconds_count'];
    assert.deepEqual(
      names.map((name) => after[name] - before[name]),
      [5, 5, 3, 1, 1],
    );
    assert.deepEqual([after.serving, after['nodes{state="ok"}']], [1, 3]);
    assert.equal(after['lock_wait_seconds_bucket{le="+Inf"}'], after.lock_wait_seconds_count);
    const { samples, events } = await (await get('/v1/history')).json();
    assert.ok(samples.some(({ locksPerSecond, waitP99Us }) => locksPerSecond > 0 && waitP99Us > 100_000));
    assert.ok(events.some(({ message }) => message.includes('a recovery was asked for')));
  });

  await t.test('a stopped node is alive and not ready', async () => {
    const codes = () => Promise.all(['/healthz', '/readyz'].map(async (path) => (await get(path, 2)).status));
    assert.deepEqual(await codes(), [200, 200]);
    await nodes[2].administer({ action: 'stop' });
    assert.deepEqual(await codes(), [200, 503]);
  });
});

test('a node without metrics serves, and still shows its waiters', async (t) => {
  const started = await node(t, { metrics: false });
  const db = await started.attach('test');
  const record = await db.fetchLocked('a');
  const waiting = db.store('a', 'b');
  const [{ holder, waiterCount }] = await waitFor(
    'a waiter',
    async () => (await started.locks()).at(0) && started.locks(),
  );
  assert.deepEqual([holder, waiterCount], [null, 1]);
  await Promise.all([record.unlock(), waiting]);
});

test('the log says why each exclusion, election and recovery happened', async () => {
  const peers = (await freeAddresses(3)).sort();
  const servers = await Promise.all(peers.map((listen) => serve(['--listen', listen, '--peers', peers.join()])));
  const { leader } = await waitFor('three nodes', async () => {
    const { code, stdout } = await servers[0].run(['status', '--json']);
    return code === 0 && JSON.parse(stdout);
  });
  const { server } = servers[(leader + 1) % 3];
  const logged = server.stderr.length;
  servers[leader].server.signalGroup('SIGKILL');
  await waitFor('the recovery', () => /"exclusion".*"recoveryFinished"/s.test(server.stderr.slice(logged)));
  const lines = server.stderr.slice(logged).trim().split('\n').map(JSON.parse);
  for (const event of ['exclusion', 'election', 'recoveryStarted'])
    assert.ok(lines.findLast((line) => line.event === event).reason.includes(`${peers[leader]} is silent`), event);
});
