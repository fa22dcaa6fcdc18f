import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { formatReport } from '../../dist/bench/report.js';
import { compareResults } from '../../dist/bench/report/compare.js';
import { notesOn } from '../../dist/bench/report/figures.js';
import { readResult } from '../../dist/bench/report/input.js';
import { watchStolenTime } from '../../dist/bench/stolen-time.js';
import { temporaryDirectory } from '../support/environment.js';
import { loadResult, loadRun, saved } from './report-results.js';

test('the stolen share is of the time since the start, and unknown without ticks', () => {
  const path = join(temporaryDirectory(), 'stat');
  const withoutFile = watchStolenTime(path);
  assert.equal(withoutFile(), null);
  writeFileSync(path, 'cpu  100 0 100 100 0 0 0 900 5 0\ncpu0 1 1 1 1 1 1 1 1 1 1\n');
  const read = watchStolenTime(path);
  assert.equal(read(), null);
  writeFileSync(path, 'cpu  200 5 120 120 1 2 2 950 85 0\ncpu0 1 1 1 1 1 1 1 1 1 1\n');
  assert.equal(read(), 0.25);
  assert.equal(withoutFile(), null);
});

test('a disturbed run or row is named, also from a saved result', () => {
  const note = "the hypervisor withheld 25% of the processors' time, so measure again";
  const [calm, disturbed] = [0.04, 0.25].map((stolenShare) =>
    readResult(saved(loadResult([loadRun('mainz', { stolenShare })]))),
  );
  assert.deepEqual(notesOn(calm.runs[0]), []);
  assert.deepEqual(notesOn(disturbed.runs[0]), [`mainz, closed loop: ${note}`]);
  assert.deepEqual(compareResults(calm, disturbed).warnings, [`mainz, closed loop in B: ${note}`]);

  const side = { state: 'measured', value: 1, details: {}, samples: [] };
  const row = { name: 'local', unit: 'perSecond', peerName: 'libtdb', ours: side, peer: side, ratio: 1 };
  const rows = [{ ...row, first: null, target: null, stolenShare: 0.25 }];
  assert.ok(formatReport(rows).endsWith(`\nlocal: ${note}\n`));
  const fixed = readResult(saved(loadResult([], { format: 'mainz-bench', rows })));
  assert.deepEqual(compareResults(fixed, fixed).warnings, [`local in A: ${note}`, `local in B: ${note}`]);
});
