import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { measureBackups } from '../../dist/bench/scale/backups.js';
import { QUICK_EFFORT } from '../../dist/bench/scale/effort.js';
import { MeasuredCluster } from '../../dist/bench/scale/measured-cluster.js';
import { withScope } from '../../dist/bench/scope.js';

const MAIN = fileURLToPath(new URL('../../dist/bench/scale/main.js', import.meta.url));
const scale = (...args) => promisify(execFile)(process.execPath, [MAIN, ...args]);

test('the scale benchmark prints a table for each dimension', async () => {
  const { stdout } = await scale('--quick', 'records', 'clients', 'nodes');
  const tables = stdout.trim().split('\n\n');
  const cellsOf = (table) => table.split('\n').map((line) => line.slice(2, -2).split(' | '));
  const [records, clients, nodes] = tables.map(cellsOf);
  assert.deepEqual([records[0][2], clients[0][2], nodes[0][2]], ['5,000 records', '50 clients', '3 nodes']);
  for (const [name, usual, large] of [records, clients, nodes].flatMap((rows) => rows.slice(2))) {
    for (const cell of [usual, large]) assert.match(cell, /^-?\d[\d.]*( [µm]?s| [kMG]?B|% of a core|\.\d\d)$/, name);
  }
  const [, , tableSpace] = records.find(([name]) => name === 'Table space a record, on its owner');
  const bytes = Number(tableSpace.replace(/ B$/, ''));
  assert.ok(bytes > 16 + 64 && bytes <= 200, tableSpace);
});

// At one size only, since each new cluster holds its first lock back for some seconds.
test('a backup takes no more table space than its record', async () => {
  const [record, backup] = await withScope((scope) => measureBackups(scope, 2000, QUICK_EFFORT));
  assert.ok(backup.value > 16 + 64 && backup.value <= record.value, JSON.stringify([record, backup]));
});

test('it refuses an unknown dimension', () =>
  assert.rejects(scale('record'), { code: 1, stderr: /records, clients, nodes/ }));

test('a recovery that it did not force fails the run', () =>
  withScope(async (scope) => {
    const cluster = await MeasuredCluster.start(scope, 1);
    await cluster.recover(1);
    await cluster.nodes[0].call('recover');
    await assert.rejects(cluster.read(), /a recovery that was not forced/);
  }));
