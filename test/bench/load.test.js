import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import * as hdr from 'hdr-histogram-js';
import { Choice } from '../../dist/bench/load/choice.js';
import { DOOMED_STEP, Ledger } from '../../dist/bench/load/ledger.js';
import { Loop } from '../../dist/bench/load/loop.js';
import { open } from '../../dist/bench/load/mainz-driver.js';
import { redisName } from '../../dist/bench/peers/redis-service.js';
import { connect, startNode } from '../../dist/index.js';
import { launchMainz, mainz, ROOT, serve } from '../cli/command.js';
import { needs, temporaryDirectory, testSeed } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

function startLoad(words, env) {
  const cwd = temporaryDirectory();
  const args = `bench load --keys 50 --warm-up 0 --json result.json ${words}`.split(' ');
  const load = launchMainz(args, { cwd, env });
  load.file = (name) => readFileSync(join(cwd, name), 'utf8');
  load.result = async (code = 0) => {
    assert.equal((await load.ended).code, code, load.stdout + load.stderr);
    return JSON.parse(load.file('result.json'));
  };
  return load;
}

/** Returns once the load has changed a record of a node that the test started. */
async function loadOnGateway(t, words) {
  const secret = 'the secret of this test, long enough';
  const { server, gateway } = await serve(['--lease-ms', '20000', '--secret', secret]);
  const client = await connect(gateway, { secret });
  t.after(() => client.close().finally(() => server.signalGroup('SIGKILL')));
  const load = startLoad(`--gateway ${gateway} ${words}`, { MAINZ_SECRET: secret });
  const db = await client.attach((await waitFor('its database', () => /records in (\w+)/.exec(load.stderr)))[1]);
  const records = async () => {
    const found = [];
    for await (const record of db.traverse()) found.push(record);
    return found;
  };
  const [key] = await waitFor('an update', async () => (await records()).find(([, value]) => value.some(Boolean)));
  return { server, load, db, key, records, secret };
}

describe('runs', { concurrency: 2, timeout: 180_000 }, () => {
  const skip = needs({ programs: ['redis-server', 'etcd', 'ctdbd', 'ctdb', 'cc'], root: true });

  test('every peer runs on colliding keys, at our rate or its own peak', { skip }, async () => {
    const options = '--zipf --reads 20 --value-size 200 --concurrency 8 --duration 300ms --rate 50%';
    const load = startLoad(`--nodes 2 --shards 1 ${options} --hdr log --html page`);
    const { runs, missing } = await load.result();
    assert.deepEqual(missing, []);
    assert.deepEqual(
      runs.map(({ system, mode }) => `${system} ${mode}`),
      ['mainz', redisName(), 'etcd', 'ctdbd'].flatMap((system) => [`${system} closed`, `${system} open`]),
    );
    assert.ok(runs[0].messagesPerOperation > 0 && runs[0].cpuUsPerOperation > 0);
    assert.equal(typeof runs[0].stolenShare, 'number');
    for (const [index, run] of runs.entries()) {
      if (run.mode === 'open') {
        const lower = Math.min(runs[0].achievedPerSecond / 2, runs[index - 1].achievedPerSecond);
        assert.equal(run.offeredPerSecond, Math.round(lower));
      } else assert.equal(run.errors, 0, run.firstError);
      const count = hdr.decodeFromCompressedBase64(run.histogram).totalCount;
      assert.equal(count, run.operations);
      assert.equal(
        run.timeline.reduce((sum, { perSecond }) => sum + perSecond / 10, 0),
        count,
      );
      const reader = new hdr.HistogramLogReader(load.file('log'));
      let logged = 0;
      for (let second = reader.nextIntervalHistogram(); second; second = reader.nextIntervalHistogram()) {
        if (second.tag === `${run.system}-${run.offeredPerSecond ?? 'closed'}`) logged += second.totalCount;
      }
      assert.equal(logged, count);
    }
    assert.match(load.file('page'), /<svg/);
  });

  test('the open loop charges a stall to every request that was due in it', async (t) => {
    const { server, load, records, secret } = await loadOnGateway(t, '--rate 200 --duration 3 --concurrency 1');
    server.signalGroup('SIGSTOP');
    await sleep(700);
    server.signalGroup('SIGCONT');
    const [run] = (await load.result()).runs;
    assert.equal(run.operations, 600);
    // One request was in flight, but 140 were due. The slowest tenth of all came in the stall's first 300 ms.
    assert.ok(run.latencyUs.p90 > 300_000, JSON.stringify(run.latencyUs));
    assert.ok(run.timeline.some(({ perSecond }) => perSecond === 0));
    assert.deepEqual(await records(), []);
    assert.ok(!load.file('result.json').includes(secret));
  });

  test('one lost update fails the check', async (t) => {
    const { load, db, key } = await loadOnGateway(t, '--rate 200 --duration 2');
    await db.withLock(key, async (record) => {
      const value = Buffer.from(record.value);
      value.writeDoubleLE(value.readDoubleLE() - 1);
      await record.store(value);
    });
    assert.equal((await load.result(1)).runs[0].check.wrongCounters, 1);
    assert.match(load.stdout, /THE CHECK FAILED for 1 counters/);
  });

  test('failed requests fail the run, though every counter is right', async (t) => {
    const { load } = await loadOnGateway(t, '--rate 1000k --duration 1 --concurrency 1');
    const [run] = (await load.result(1)).runs;
    assert.ok(run.errors > 0);
    assert.equal(run.check.wrongCounters, 0);
  });

  test('an interrupted run deletes its records', async (t) => {
    const { load, records } = await loadOnGateway(t, '--rate 200 --duration 60');
    load.signalGroup('SIGINT');
    assert.equal((await load.ended).code, 130);
    assert.deepEqual(await records(), []);
  });

  test('a failover reports what fell back, and absent peers are missing', async () => {
    const load = startLoad('--failover --shards 1 --rate 300 --locality 100 --duration 1.5', { PATH: '' });
    const { runs, missing } = await load.result();
    assert.deepEqual(
      runs.map(({ failover }) => failover),
      [false, true],
    );
    assert.equal(runs[1].events.length, 1);
    assert.ok(runs[1].check.undoneUpdates > 0);
    assert.match(load.stdout, /\d+ records fell back/);
    assert.deepEqual(
      missing.map(({ system }) => system),
      ['Redis', 'etcd', 'ctdbd'],
    );
    assert.match(load.stdout, /Redis is missing: needs redis-server/);
  });
});

test('a request that was never sent is in the percentiles, and one that failed is not in the throughput', async () => {
  let sent = 0;
  const send = async () => assert.ok(++sent > 1);
  const loop = new Loop({ perSecond: 1000, durationMs: 60_000 }, 1, send, () => sent === 3);
  await loop.run();
  assert.deepEqual([loop.operations, loop.errors], [2, 59_998]);
  const { latencyUs, histogram, seconds, timeline } = loop.samples.summary(60_000, loop.unsentWaitsUs());
  const countIn = (encoded) => hdr.decodeFromCompressedBase64(encoded).totalCount;
  const sum = (numbers) => numbers.reduce((a, b) => a + b);
  assert.deepEqual([countIn(histogram), sum(seconds.map(countIn))], [60_000, 60_000]);
  assert.ok(Math.abs(latencyUs.p50 - 30e6) < 1e5, `${latencyUs.p50}`);
  assert.equal(sum(timeline.map(({ perSecond }) => perSecond / 10)), 2);
});

test('a record that is gone fails the check, even if nothing has updated it', async (t) => {
  const node = await startNode({ serve: '127.0.0.1:0', shards: 1, leaseMs: 20_000 });
  const driver = await open({ addresses: [node.gatewayAddress], database: 'load', keys: 2, valueBytes: 8 });
  t.after(() => driver.close().finally(() => node.close()));
  await driver.create(0, 0);
  const { wrongCounters, firstWrong } = new Ledger(2).check([await driver.read(0, 0), await driver.read(0, 1)]);
  assert.deepEqual([wrongCounters, firstWrong], [1, 'key 1 has no counter after 0 acknowledged updates']);
});

test("a failover excuses only the killed node's own updates", () => {
  const ledger = new Ledger(1, 2);
  for (const node of [0, 1, 2, 2]) ledger.note(node, 0, true);
  ledger.note(0, 0, false);
  const verdict = (safe, atRisk) => {
    const { wrongCounters, undoneUpdates } = ledger.check([safe + atRisk * DOOMED_STEP]);
    return wrongCounters > 0 ? 'wrong' : undoneUpdates;
  };
  assert.deepEqual([verdict(2, 2), verdict(3, 2), verdict(2, 1), verdict(2, 0)], [0, 0, 1, 2]);
  assert.deepEqual([verdict(1, 2), verdict(4, 2), verdict(2, 3), verdict(NaN, 0)], Array(4).fill('wrong'));
});

test('choices follow their proportions and their seed', (t) => {
  const seed = testSeed(t);
  const draw = (zipfExponent, from = seed) => {
    const choice = new Choice({ keys: 4, zipfExponent, locality: 0.5, readShare: 0.2 }, 4, from);
    return Array.from({ length: 20_000 }, () => {
      choice.next();
      return [choice.key, choice.node, choice.isRead];
    });
  };
  const expectFraction = (draws, fraction, holds) =>
    assert.ok(Math.abs(draws.filter(holds).length / 20_000 - fraction) < 0.025);
  const [uniform, zipf] = [draw(0), draw(1)];
  for (const key of [0, 1, 2, 3]) {
    expectFraction(uniform, 0.25, ([drawn]) => drawn === key);
    expectFraction(zipf, 0.48 / (key + 1), ([drawn]) => drawn === key);
  }
  expectFraction(uniform, 0.5 + 0.5 / 4, ([key, node]) => key === node);
  expectFraction(uniform, 0.2, ([, , isRead]) => isRead);
  assert.equal(draw(1).join(), zipf.join());
  assert.notEqual(draw(1, seed + 1).join(), zipf.join());
});

test('bad options are refused by name before anything starts', async () => {
  const cwd = temporaryDirectory();
  writeFileSync(join(cwd, 'file'), '');
  const cases = {
    'load --rate 50%,fast': /--rate/,
    'load --reads 101': /--reads.*0% to 100%/,
    'load --peers redis,other': /--peers/,
    'load --failover --nodes 2': /3 nodes/,
    'load --failover --gateway 127.0.0.1:0': /--gateway.*--failover/,
    'load --failover --route': /--failover or --route/,
    'load --value-size 1MiB': /--keys times --value-size/,
    'load --hdr file/log': /cannot write/,
    '--quick load': /options after load/,
  };
  for (const [words, complaint] of Object.entries(cases)) {
    const { code, stderr } = await mainz(['bench', ...words.split(' ')], { cwd });
    assert.equal(code, 64, words);
    assert.match(stderr, complaint);
  }
});

test('docs/reference/benchmark.md names every flag', async () => {
  const page = readFileSync(join(ROOT, 'docs/reference/benchmark.md'), 'utf8');
  const helps = await Promise.all(
    [[], ['load'], ['report'], ['compare']].map((name) => mainz(['bench', ...name, '-h'])),
  );
  for (const flag of helps.flatMap(({ stdout }) => stdout.match(/--(?!help)[a-z-]+/g) ?? [])) {
    assert.ok(page.includes(flag), flag);
  }
});
