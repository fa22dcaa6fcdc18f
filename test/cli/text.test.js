import assert from 'node:assert/strict';
import { test } from 'node:test';
import { checkDemo } from '../../dist/cli/demo.js';
import { parseDurationMs, parseList, parseSizeBytes } from '../../dist/cli/parse.js';
import { formatStatus } from '../../dist/cli/status.js';

test('sizes', () => {
  const sizes = { 4096: 4096, '512MiB': 2 ** 29, '512 m': 2 ** 29, '1.5GiB': 3 * 2 ** 29, '2MB': 2e6, '7b': 7 };
  for (const [text, bytes] of Object.entries(sizes)) assert.equal(parseSizeBytes(text), bytes, text);
  for (const text of ['', '-1', 'MiB', '1e9', '5 miles']) assert.throws(() => parseSizeBytes(text), /512MiB/, text);
});

test('times', () => {
  const times = { 0: 0, 2: 2000, '.25': 250, 0.0001: 1, '500ms': 500, '10m': 600_000, '1H': 3_600_000 };
  for (const [text, ms] of Object.entries(times)) assert.equal(parseDurationMs(text), ms, text);
  for (const text of ['', '-1', 'soon']) assert.throws(() => parseDurationMs(text), /seconds/, text);
  assert.throws(() => parseDurationMs('25d'), /longest/);
});

test('lists', () => {
  assert.deepEqual(parseList(' a:1, [::1]:2,'), ['a:1', '[::1]:2']);
  assert.throws(() => parseList(','), /one or more/);
});

test('the status says why a node is not serving, and carries no terminal escapes', () => {
  const text = 'a\x1b[2J\x9b\r\n\u202eb';
  const table = formatStatus({
    ...{ self: 0, leader: null, generation: 3, serving: false, reason: text, recovering: false, protocol: text },
    warnings: [text],
    nodes: [{ id: 0, name: text, address: text, state: text, reason: text, active: true, voter: true, shards: 1 }],
    local: { entries: 0, memoryUsedBytes: 0, memoryLimitBytes: 2 ** 30, migrationsIn: 0, migrationsOut: 0 },
  });
  assert.match(table, /^Node 0 is not serving: a\\u001b\[2J/);
  assert.match(table, /^([ -~]*\n){6}[ -~]*$/);
});

test("the demo's check finds a lost update and a stale fence", () => {
  const report = { increments: [2, 3], staleFences: 0, migrationsIn: 1 };
  checkDemo([report, report], [4, 6]);
  assert.throws(() => checkDemo([report, report], [4, 5]), /counter 1 is 5 after 6/);
  assert.throws(() => checkDemo([report, { ...report, staleFences: 1 }], [4, 6]), /fence/);
});
