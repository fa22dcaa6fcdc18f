import assert from 'node:assert/strict';
import { test } from 'node:test';
import { redisName } from '../../dist/bench/peers/redis-service.js';
import { judge, measured, resultFile } from '../../dist/bench/results.js';
import { selectRows } from '../../dist/bench/rows.js';
import { FULL_SETTINGS } from '../../dist/bench/settings.js';
import { mainz } from '../cli/command.js';
import { loadResult, loadRun, saved } from './report-results.js';

/** The columns of the output are joined by bars. */
async function compare(a, b) {
  const { code, stdout, stderr } = await mainz(['bench', 'compare', saved(a), saved(b)]);
  return { code, stderr, lines: stdout.split('\n').map((line) => line.replace(/ {2,}/g, '|')) };
}

function assertHas(lines, ...expected) {
  for (const line of expected) assert.ok(lines.includes(line), `${line} is not in\n${lines.join('\n')}`);
}

test('load results match by system and load, in any order', async () => {
  const a = loadResult([loadRun('mainz'), loadRun('mainz', { rate: 1000 }), loadRun('etcd'), loadRun('mainz')]);
  const faster = loadRun('mainz', { leastUs: 50, achievedPerSecond: 60_000, errors: 3, cpuUsPerOperation: 9 });
  const b = loadResult([loadRun('mainz', { rate: 1000, leastUs: 300 }), faster, loadRun('mainz', { rate: 2000 })]);
  const { code, stderr, lines } = await compare(a, b);
  assert.deepEqual({ code, stderr }, { code: 0, stderr: '' });
  assertHas(
    lines,
    'mainz, closed loop|achieved|50 k/s|60 k/s|+20.0%, better',
    '|p50|141 µs|70.7 µs|-50.0%, better',
    '|errors|0|3|from 0, worse',
    '|CPU/op|-|9 µs',
    'mainz, 1 k/s offered|achieved|1 k/s|1 k/s|same',
    '|p50|141 µs|424 µs|3×, worse',
  );
  assert.deepEqual(
    lines.filter((line) => line.startsWith('Only')),
    ['Only in A: etcd, closed loop', 'Only in A: mainz, closed loop', 'Only in B: mainz, 2 k/s offered'],
  );
});

test('runs at the same shares of two peaks match, with what each was offered', async () => {
  const file = (...rates) =>
    loadResult(
      rates.map((rate) => loadRun('mainz', { rate })),
      { settings: { rates: '25%,50%' } },
    );
  assertHas(
    (await compare(file(1000, 2000), file(2000, 4000))).lines,
    'mainz, 1 k/s offered|offered|1 k/s|2 k/s|2×',
    'mainz, 2 k/s offered|offered|2 k/s|4 k/s|2×',
    '|achieved|2 k/s|4 k/s|2×',
  );
});

test('other settings, other machines and wrong counters get a warning, and the text of a file cannot steer the terminal', async () => {
  const text = '\u001b[2J\u009b\u202e';
  const a = loadResult([loadRun(text), loadRun(`${text}a`)], { finishedAt: text });
  const check = { ...a.runs[0].check, wrongCounters: 1 };
  const b = loadResult([loadRun(text), loadRun('Redis', { check })], {
    machine: { ...a.machine, cores: 8 },
    settings: { nodes: 5, keys: a.settings.keys, [text]: true },
    missing: [{ system: 'etcd', reason: 'not installed' }],
  });
  const { code, stderr, lines } = await compare(a, b);
  assert.equal(code, 0);
  assert.deepEqual(stderr.trim().split('\n'), [
    'mainz: warning: the machines differ in cores: 2 in A, 8 in B',
    'mainz: warning: the settings differ in nodes: 3 in A, 5 in B',
    'mainz: warning: the settings differ in \\u001b[2J\\u009b\\u202e: not set in A, true in B',
    'mainz: warning: etcd was not measured in B: not installed',
    'mainz: warning: the counters are wrong in B: Redis, closed loop',
  ]);
  assert.doesNotMatch(lines.join(''), /[\p{Cc}\p{Cf}]/u);
});

test('results of mainz bench match by row, and samples that overlap are noise', async () => {
  const side = (values, atLeast) => measured(values.map((value) => ({ value, atLeast, details: {} })));
  const row = (name, ours, peer) => judge(selectRows([name])[0], ours, peer);
  const file = (...rows) => resultFile({ settings: FULL_SETTINGS, rows });
  const a = file(
    row('service', side([90, 100, 110]), side([9, 10, 12])),
    row('migrate', side([100]), side([200])),
    row('leader-killed', side([1e6]), side([6e7], true)),
  );
  const b = file(
    row('local', side([1]), side([1])),
    row('migrate', side([110]), { state: 'missing', reason: 'no ctdbd' }),
    row('service', side([190, 200, 210]), side([10, 11, 12])),
    row('leader-killed', side([1e6]), side([3e7])),
  );
  assertHas(
    (await compare(a, b)).lines,
    'service|mainz|100 /s|200 /s|2×, better',
    `|${redisName()}|10 /s|11 /s|+10.0%, within noise`,
    '|ratio|10×|18.2×|+81.8%, better',
    'migrate|mainz|100 µs|110 µs|+10.0%, worse',
    '|ctdbd|200 µs|missing',
    '|ctdbd|over 60 s|30 s',
    'Only in B: local',
  );
});

test('results of --micro compare by their margins', async () => {
  const file = (...times) =>
    resultFile({
      micro: times.map((nanoseconds, index) => ({ name: `case ${index}`, nanoseconds, marginPercent: 5 })),
    });
  assertHas(
    (await compare(file(100, 100), file(104, 80))).lines,
    'case 0|time|100.0 ns|104.0 ns|+4.0%, within noise',
    'case 1|time|100.0 ns|80.0 ns|-20.0%, better',
  );
});

test('two formats do not compare', async () => {
  const { code, stderr } = await compare(loadResult([]), resultFile({ micro: [] }));
  assert.match(stderr, /is mainz-load and .* is mainz-bench/);
  assert.equal(code, 64);
});
