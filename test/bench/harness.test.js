import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { needs, temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

const COMMAND = fileURLToPath(new URL('bench-command.js', import.meta.url));
const withPeers = { skip: needs({ programs: ['ctdbd', 'ctdb', 'cc', 'redis-server'], root: true }), timeout: 120_000 };

/** Each benchmark has its own TMPDIR, which marks its processes and holds its folders. */
function startBench(t, args, env = {}) {
  const folder = temporaryDirectory();
  const child = spawn(process.execPath, [COMMAND, ...args], { env: { ...process.env, ...env, TMPDIR: folder } });
  t.after(() => child.kill());
  const bench = { child, folder, stdout: '', stderr: '', ended: once(child, 'close').then(([code]) => code) };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      bench[name] += text;
    });
  }
  return bench;
}

async function runBench(t, args, env) {
  const path = join(temporaryDirectory(), 'result.json');
  const bench = startBench(t, ['--quick', '--json', path, ...args], env);
  assert.equal(await bench.ended, 0, bench.stderr);
  return { ...bench, result: JSON.parse(readFileSync(path, 'utf8')) };
}

function programsOf({ folder }) {
  return readdirSync('/proc').flatMap((pid) => {
    try {
      const marked = readFileSync(`/proc/${pid}/environ`, 'latin1').includes(`TMPDIR=${folder}\0`);
      return marked ? [readFileSync(`/proc/${pid}/comm`, 'latin1').trim()] : [];
    } catch {
      return []; // Not a process, not ours, or gone.
    }
  });
}

const waitUntilAllHaveEnded = (bench) => waitFor('its processes to end', () => programsOf(bench).length === 0);

test('the default rows measure both sides and leave nothing behind', withPeers, async (t) => {
  const bench = await runBench(t, []);
  const { format, version, rows } = bench.result;
  assert.deepEqual({ format, version }, { format: 'mainz-bench', version: 1 });
  assert.ok(rows.some((row) => typeof row.stolenShare === 'number'));
  const names = rows.map((row) => row.name);
  assert.deepEqual(names, [
    'local',
    'migrate',
    'migrate-many',
    'hot',
    'service',
    'service-one',
    'routed',
    'routed-alone',
  ]);
  assert.match(bench.stdout, /^Peer: (Valkey|Redis) \d\S+ through node-redis \d/m);
  for (const row of rows) {
    assert.ok(row.ours.value > 0 && row.peer.value > 0, JSON.stringify(row));
    assert.equal(row.ratio, row.ours.value / row.peer.value);
    assert.match(bench.stdout, new RegExp(`^${row.name} +\\d.* ${row.peerName} +\\d.*×.* met$`, 'm'));
  }
  await waitUntilAllHaveEnded(bench);
  assert.deepEqual(readdirSync(bench.folder), []);
});

test('the open loop offers both sides one rate, and the floors and new keys run', withPeers, async (t) => {
  const { result } = await runBench(t, ['new-keys', 'routed-p99', 'floor-routed']);
  assert.equal(result.rows.length, 3);
  for (const row of result.rows) assert.ok(row.ours.value > 0 && row.peer.value > 0, JSON.stringify(row));
  const { ours, peer } = result.rows[1];
  assert.ok(ours.details.offeredPerSecond > 0);
  assert.equal(ours.details.offeredPerSecond, peer.details.offeredPerSecond);
  assert.equal(ours.value, ours.details.p99Us);
});

test(
  'the replicated rows measure each side',
  { ...withPeers, skip: needs({ programs: ['redis-server', 'etcd'] }) },
  async (t) => {
    const { result } = await runBench(t, ['replicated', 'replicated-etcd-alone']);
    assert.deepEqual(
      result.rows.map((row) => row.peerName === 'etcd'),
      [false, true],
    );
    for (const row of result.rows) assert.ok(row.ours.value > 0 && row.peer.value > 0, JSON.stringify(row));
  },
);

test('without node-redis the benchmark goes on with ioredis, and says so', withPeers, async (t) => {
  const hook = fileURLToPath(new URL('without-node-redis.cjs', import.meta.url));
  const { stdout, result } = await runBench(t, ['one-node'], { NODE_OPTIONS: `--require ${JSON.stringify(hook)}` });
  assert.ok(result.rows[0].peer.value > 0);
  assert.match(stdout, /^Peer: .* through ioredis \d.*flatters mainz/m);
});

test('a missing peer is reported beside our own figure', { timeout: 120_000 }, async (t) => {
  const rows = ['local', 'service-one', 'recovery', 'leader-killed', 'floor-migrate'];
  const { stdout, result } = await runBench(t, rows, { PATH: temporaryDirectory() });
  const states = result.rows.map((row) => row.peer.state);
  assert.deepEqual(states, ['missing', 'missing', 'missing', 'skipped', 'missing']);
  for (const row of result.rows) assert.ok(row.ours.value > 0 && row.ratio === null, JSON.stringify(row));
  assert.match(stdout, /^local +\d.* libtdb +missing/m);
  assert.match(stdout, /service-one: Redis missing: needs redis-server or valkey-server/);
});

test('Ctrl-C stops the nodes and the peers', withPeers, async (t) => {
  const bench = startBench(t, ['local']);
  await waitFor('ctdbd', () => programsOf(bench).filter((name) => name === 'ctdbd').length >= 3);
  bench.child.kill('SIGINT');
  assert.equal(await bench.ended, 130);
  await waitUntilAllHaveEnded(bench);
  assert.deepEqual(readdirSync(bench.folder), []);
});

test('the microbenchmarks cover table, ring and codec', async (t) => {
  const { result } = await runBench(t, ['--micro']);
  assert.deepEqual([...new Set(result.micro.map(({ name }) => name.split(':')[0]))], ['table', 'ring', 'codec']);
  for (const { nanoseconds } of result.micro) assert.ok(nanoseconds > 0);
});

test('bad arguments are refused before anything is measured', async (t) => {
  const cases = [
    [['locale'], /no row "locale"; choose from local,/],
    [['--runs', '0'], /whole number from 1/],
    [['--json', join(temporaryDirectory(), 'absent', 'result.json')], /cannot write the results/],
    [['--micro', 'local'], /--micro takes no rows/],
  ];
  for (const [args, complaint] of cases) {
    const bench = startBench(t, args);
    assert.equal(await bench.ended, 1);
    assert.match(bench.stderr, complaint);
    assert.doesNotMatch(bench.stderr, /setting up/);
  }
});
