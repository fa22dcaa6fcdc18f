import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { withScope } from '../../dist/bench/scope.js';
import { ProfiledChild } from '../../dist/perf/profiled-child.js';
import { deopts } from '../../dist/perf/profiles.js';
import { loadResult } from '../bench/report-results.js';
import { needs, temporaryDirectory } from '../support/environment.js';

const MAIN = fileURLToPath(new URL('../../dist/perf/main.js', import.meta.url));

function perf(...args) {
  return new Promise((resolve) =>
    execFile(process.execPath, [MAIN, ...args], { timeout: 120_000 }, (error, stdout, stderr) =>
      resolve({ code: error === null ? 0 : error.code, stdout, stderr }),
    ),
  );
}

async function quickly(...args) {
  const { code, stdout, stderr } = await perf(...args, '--quick');
  assert.equal(code, 0, stderr);
  return stdout;
}

const section = (text, kind) => text.split('\n\n').find((part) => part.startsWith(`${kind}: `)) ?? '';

test('cpu finds the cursor on the load threads, and not on the shards', async () => {
  const text = await quickly('cpu', 'hot', '--top', '1000');
  assert.match(section(text, 'load'), /% .*(cursor|embedded-generator)\.js:\d+$/m);
  assert.match(section(text, 'shard'), /^shard: \d+ busy samples/);
  assert.doesNotMatch(section(text, 'shard'), /embedded-generator/);
});

test('allocations counts the garbage of a client, which makes a new value in each cycle', async () => {
  const client = section(await quickly('allocations', 'service', '--top', '1000'), 'client');
  assert.ok(parseFloat(client.slice('client: '.length)) > 64, client);
  assert.match(client, / B .*dist\/net\/client\//);
});

test(
  'syscalls sees a request and a grant for each migration',
  { skip: needs({ programs: ['strace'], root: true }) },
  async () => {
    const text = await quickly('syscalls', 'migrate');
    assert.match(text, /^For each of 500 operations/);
    assert.ok(Number(/^shard .* (\S+)$/m.exec(text)[1]) >= 2, text);
    assert.ok(Number(/(\S+) +write$/m.exec(section(text, 'shard'))[1]) >= 2, text);
  },
);

test('deopts reads the log of every kind of thread', async () => {
  const text = await quickly('deopts', 'local');
  for (const kind of ['main', 'coordinator', 'shard', 'load']) assert.match(text, new RegExp(`^${kind}: \\d+$`, 'm'));
});

test('deopts reports what follows the warm-up, and nothing before it', async () => {
  const text = await withScope((scope) => {
    async function start(forkOptions) {
      const child = new ProfiledChild(scope, new URL('deoptimising.js', import.meta.url), 'main', forkOptions);
      await child.call('spoil', 'early');
      return { children: [child], run: () => child.call('spoil', 'late') };
    }
    return deopts(start, { top: 100, scope });
  });
  assert.deepEqual(text.match(/test\/perf\/deoptimising\.js:\d+/g), ['test/perf/deoptimising.js:5']);
});

test('scaling counts two or three messages for a migration, and none without one', async () => {
  const rows = (await quickly('scaling')).split('\n').map((line) => line.slice(2, -2).split(' | '));
  const row = (...start) => rows.find((cells) => start.every((cell, i) => cells[i] === cell)).map(parseFloat);
  assert.deepEqual(row('1', '1').slice(5), [0, 0]);
  const [migrations, messages] = row('3', '2', '0%').slice(5);
  assert.ok(migrations > 0 && messages >= 2 * migrations - 0.02, `${migrations}, ${messages}`);
  // Two cycles in three find the record away, and a third of those need three messages.
  const [, remote, , , local] = row('3, simulated');
  assert.ok(Math.abs(remote - 14 / 9) < 0.2, `${remote}`);
  assert.equal(local, 0);
});

test('short names the rows that miss or lack a figure, and refuses other files', async () => {
  const path = join(temporaryDirectory(), 'result.json');
  const side = (value) =>
    value ? { state: 'measured', value, details: {}, samples: [{ value }] } : { state: 'missing', reason: 'absent' };
  const row = (name, ours, peer) => ({
    name,
    unit: 'perSecond',
    peerName: 'peer',
    ours: side(ours),
    peer: side(peer),
    ratio: null,
    target: { met: true },
  });
  function short(rows, encoding) {
    writeFileSync(path, `\ufeff${JSON.stringify(loadResult([], { format: 'mainz-bench', rows }))}`, encoding);
    return perf('short', path);
  }

  const bad = await short([row('local', 1000, 1), row('migrate', 1000, 1), row('service', 1000)]);
  assert.equal(bad.code, 1);
  assert.deepEqual(bad.stdout.match(/^(local|migrate|service)(?= )/gm), ['migrate', 'service']);
  const good = await short([row('local', 1000, 1)], 'utf16le');
  assert.equal(good.code, 0, good.stderr);
  assert.match(good.stdout, /0 of 1 rows[^]*Not in the file: migrate,/);
  const uneven = await short([{ ...row('metrics-local', 1, 1), peer: { ...side(1), samples: [] } }]);
  assert.match(uneven.stderr, /metrics-local: the sides have different numbers of runs/);
  const other = await short(undefined);
  assert.equal(other.code, 2);
  assert.match(other.stderr, /is damaged at rows/);
});
