import assert from 'node:assert/strict';
import { test } from 'node:test';
import { driveService } from '../../dist/bench/generator-pool.js';
import { runCycles } from '../../dist/bench/lanes.js';
import { startMainzService } from '../../dist/bench/mainz/mainz-service.js';
import { startMainzCluster } from '../../dist/bench/mainz/mainz-systems.js';
import { connectRedis } from '../../dist/bench/peers/redis-client.js';
import { startRedis, startRedisService } from '../../dist/bench/peers/redis-service.js';
import { judge, measured } from '../../dist/bench/results.js';
import { selectRows } from '../../dist/bench/rows.js';
import { hasFailed, runRows } from '../../dist/bench/runner.js';
import { withScope } from '../../dist/bench/scope.js';
import { QUICK_SETTINGS } from '../../dist/bench/settings.js';
import { runJob } from '../../dist/bench/systems.js';
import { hot, local, migrate } from '../../dist/bench/workloads/records.js';
import { newKeys, service } from '../../dist/bench/workloads/service.js';
import { startNode } from '../../dist/index.js';
import { needs } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

const { keys } = QUICK_SETTINGS;

test('a run fails if a counter is off by one, or a record did not have to move', { timeout: 60_000 }, () =>
  withScope(async (scope) => {
    const cluster = await startMainzCluster(scope);
    for (const [database, workload] of Object.entries({ local, hot, migrate: migrate(64, 'rate') })) {
      const run = await workload(cluster, database, QUICK_SETTINGS);
      await runJob(cluster, 0, { database, keys: 1, mode: 'add', rounds: 1 });
      await assert.rejects(run, /check failed: .*counter/);
    }
    const run = await migrate(1, 'median')(cluster, 'moved', QUICK_SETTINGS);
    await runJob(cluster, 1, { database: 'moved', keys: 1, mode: 'pull', inFlight: 1 });
    await assert.rejects(run, { message: `check failed: migrations: found ${keys - 1}, expected ${keys}` });
  }),
);

for (const [name, start, skip] of [
  ['mainz', startMainzService, false],
  ['the peer', startRedisService, needs({ programs: ['redis-server'] })],
]) {
  test(`a service run of ${name} fails if updates were lost or keys are left behind`, { skip, timeout: 60_000 }, () =>
    withScope(async (scope) => {
      const server = await start(scope);
      const run = await service(4)(server, 'lost', QUICK_SETTINGS);
      await run();
      await server.fill({ database: 'lost', keys: 1 });
      await assert.rejects(run, /check failed: the sum of the counters/);

      const lockNewKeys = await newKeys(4)(server, 'left', QUICK_SETTINGS);
      await lockNewKeys();
      await server.fill({ database: 'left', keys: 1 });
      await assert.rejects(lockNewKeys, /check failed: locks and records left behind: found 1,/);
    }),
  );
}

test(
  'a lock that is still held counts as left behind, and a failed request ends a run',
  { timeout: 60_000 },
  async (t) => {
    const node = await startNode({ serve: '127.0.0.1:0', shards: 1, leaseMs: 20_000 });
    t.after(() => node.close());
    await withScope(async (scope) => {
      const generator = new URL('../../dist/bench/mainz/client-generator.js', import.meta.url);
      const server = driveService(scope, generator, { urls: [node.gatewayAddress] }, []);
      const record = await (await node.attach('held')).fetchLocked('key');
      assert.equal(await server.leftovers('held'), 1);
      await record.unlock();
      assert.equal(await server.leftovers('held'), 0);
    });
    for (const perSecond of [undefined, 100]) {
      const job = { keys: 4, inFlight: 2, durationMs: 50, perSecond };
      await assert.rejects(
        runCycles(job, () => Promise.reject(new Error('refused'))),
        /refused/,
      );
    }
  },
);

test(
  "the replicated peer holds a turn's replies back for one WAIT",
  { skip: needs({ programs: ['redis-server'] }) },
  () =>
    withScope(async (scope) => {
      const { url } = await startRedis(scope);
      const observer = await connectRedis(url, false);
      scope.defer(observer.close);
      // It sends its three scripts in one turn, to a server that has no replica.
      const refused = assert.rejects(connectRedis(url, true, true), /the replica did not confirm/);
      const [, id] = await waitFor('a WAIT', async () =>
        /^id=(\d+) .* cmd=wait /m.exec(await observer.send(['CLIENT', 'LIST'])),
      );
      await observer.send(['CLIENT', 'UNBLOCK', id]);
      await refused;
      assert.match(await observer.send(['INFO', 'commandstats']), /^cmdstat_wait:calls=1,/m);
    }),
);

test('the sides alternate, the warm-up does not count, and a failed side has no figure', async () => {
  const order = [];
  const side = (name, values) => async () => async () => {
    order.push(name);
    if (values.length === 0) throw new Error('check failed');
    return { value: values.shift(), details: {} };
  };
  const row = {
    ...selectRows(['local'])[0],
    warmUps: 1,
    ours: side('ours', [1000, 9, 1, 2]),
    peer: side('peer', [5, 5]),
  };
  const [result] = await runRows([row], { ...QUICK_SETTINGS, warmUp: true, runs: 3 }, () => {});
  assert.deepEqual(order, ['ours', 'peer', 'ours', 'peer', 'ours', 'peer', 'ours']);
  assert.equal(result.ours.value, 2);
  assert.deepEqual(result.peer, { state: 'failed', reason: 'check failed' });
  assert.equal(result.target.met, null);
  assert.ok(hasFailed(result));
});

test('a metrics row starts both sides anew, swaps their order, and compares runs in pairs', async () => {
  const events = [];
  const side = (name, values) => {
    const start = async (scope) => {
      events.push(`start ${name}`);
      scope.defer(() => events.push(`stop ${name}`));
    };
    return async (stage) => {
      await stage.shared(start);
      return async () => {
        events.push(name);
        return { value: values.shift(), details: {} };
      };
    };
  };
  const sides = { ours: side('a', [90, 200, 270]), peer: side('b', [100, 200, 300]) };
  const row = { ...selectRows(['metrics-local'])[0], warmUps: 0, starts: 3, ...sides };
  const [result] = await runRows([row], { ...QUICK_SETTINGS, warmUp: true }, () => {});
  const start = (...runs) => ['start a', 'start b', ...runs, 'stop b', 'stop a'];
  assert.deepEqual(events, [...start('a', 'b'), ...start('b', 'a'), ...start('a', 'b')]);
  assert.equal(result.ours.value, result.peer.value);
  assert.equal(result.ratio, 0.9);
  assert.equal(result.target.met, false);
});

test('a rate must reach its goal, a time must not pass it, and hot must keep up with the peer', () => {
  const figure = (value, perSecond = 1) => measured([{ value, details: { perSecond } }]);
  const meets = (name, ours, peer) => judge(selectRows([name])[0], ours, peer).target.met;
  assert.equal(meets('local', figure(150), figure(100)), true);
  assert.equal(meets('local', figure(149), figure(100)), false);
  assert.equal(meets('migrate', figure(70), figure(100)), true);
  assert.equal(meets('migrate', figure(71), figure(100)), false);
  assert.equal(meets('hot', figure(1, 10), figure(100, 10)), true);
  assert.equal(meets('hot', figure(1, 9), figure(100, 10)), false);
  assert.equal(meets('leader-frozen', figure(1.6e6), { state: 'skipped', reason: '' }), false);
});
