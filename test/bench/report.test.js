import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { pathToFileURL } from 'node:url';
import { deflateSync, inflateSync } from 'node:zlib';
import { htmlReport } from '../../dist/bench/report/html.js';
import { readResult } from '../../dist/bench/report/input.js';
import { plotSections } from '../../dist/bench/report/plots.js';
import { mainz } from '../cli/command.js';
import { assertFits, launch, newPage, PHONE } from '../dashboard/browser.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { failoverRun, loadResult, loadRun, saved } from './report-results.js';

const FULL = loadResult([
  loadRun('mainz'),
  loadRun('Redis', { leastUs: 400, errors: 7 }),
  loadRun('mainz', { rate: 40_000, leastUs: 300 }),
  loadRun('mainz', { rate: 10_000 }),
  loadRun('Redis', { rate: 10_000, leastUs: 200 }),
  failoverRun('mainz'),
]);

function plotsOf(runs) {
  const plots = plotSections(loadResult(runs)).flatMap((section) => section.plots);
  for (const { svg } of plots) assert.doesNotMatch(svg, /NaN|Infinity|undefined/);
  return Object.fromEntries(plots.map(({ name, svg }) => [name, svg]));
}

/** The pieces of a line, each a list of points. */
function lineOf(svg, label) {
  const [, path] = new RegExp(`<path d="([^"]*)"[^>]*><title>${label}</title>`).exec(svg);
  const point = (text) => ({ x: parseFloat(text), y: parseFloat(text.split(',')[1]) });
  return path
    .split('M')
    .slice(1)
    .map((piece) => piece.split('L').map(point));
}

function tickOf(svg, label) {
  const [, x, y] = new RegExp(`<text x="([\\d.]+)" y="([\\d.]+)"[^>]*>${label}</text>`).exec(svg);
  return { x: Number(x), y: Number(y) - 4 };
}

function assertNear(found, expected) {
  assert.ok(Math.abs(found - expected) < 1, `${found} is not at ${expected}`);
}

test('a percentile stands where its axes say, and a line ends where the operations do', () => {
  const svg = plotsOf([loadRun('mainz', { operations: 200_000 }), loadRun('etcd', { operations: 100 })])[
    'percentiles-closed'
  ];
  const [line] = lineOf(svg, 'mainz, 50 k/s');
  for (const [percentile, time] of [
    ['p0', '100 µs'],
    ['p99', '1 ms'],
  ]) {
    assertNear(line.find(({ x }) => x === tickOf(svg, percentile).x).y, tickOf(svg, time).y);
  }
  assertNear(line.at(-1).x, tickOf(svg, 'p99.99').x);
  assertNear(tickOf(svg, '1 ms').y, (tickOf(svg, '100 µs').y + tickOf(svg, '10 ms').y) / 2);
  assertNear(lineOf(svg, 'etcd, 50 k/s')[0].at(-1).x, tickOf(svg, 'p99').x);
});

test('latency against throughput has the open-loop runs by offered rate, at their achieved rate', () => {
  const behind = loadRun('mainz', { rate: 80_000, achievedPerSecond: 30_000 });
  const svg = plotsOf([behind, ...FULL.runs]).throughput;
  const places = lineOf(svg, 'mainz p99.9')[0].map(({ x }) => x);
  assert.deepEqual(
    places,
    ['10 k/s', '40 k/s', '30 k/s'].map((rate) => tickOf(svg, rate).x),
  );
});

test('a timeline has its events and a gap for a stall, however long the run', () => {
  const svg = plotsOf([failoverRun('mainz')])['failover-mainz'];
  const [before, after] = lineOf(svg, 'max');
  assert.equal(before.length, 30);
  assertNear(after[0].x, tickOf(svg, '4 s').x);
  assertNear(after[0].y, Math.min(...after.map(({ y }) => y)));
  assert.match(svg, /3 s: node 2 killed[^]*4 s: serving again/);

  const long = plotsOf([failoverRun('mainz', { moments: 200_000, stalled: 1 })])['failover-mainz'];
  assert.ok(long.length < 50_000);
  assertNear(Math.max(...lineOf(long, 'throughput')[0].map(({ y }) => y)), tickOf(long, '0').y);
});

test('a plot that the runs do not allow gives way to the option for it', () => {
  assert.doesNotMatch(htmlReport(FULL), /--rate|--failover|--duration/);
  const oneRate = [loadRun('mainz', { rate: 1000 }), loadRun('Redis', { rate: 1000 })];
  assert.deepEqual(Object.keys(plotsOf(oneRate)), ['percentiles-open']);
  const twoRates = [...oneRate, ...oneRate.map((run) => ({ ...run, offeredPerSecond: 2000 }))];
  assert.deepEqual(Object.keys(plotsOf(twoRates)), ['percentiles-open-1000', 'percentiles-open-2000', 'throughput']);
  assert.match(htmlReport(loadResult(oneRate)), /--rate[^]*--failover/);
  for (const runs of [[], [loadRun('mainz', { operations: 0 })]]) {
    assert.deepEqual(plotsOf(runs), {});
    assert.match(htmlReport(loadResult(runs)), /--duration/);
  }
  const still = { leastUs: 0, operations: 1, achievedPerSecond: 0 };
  assert.ok(plotsOf([loadRun('a', { ...still, rate: 1 }), loadRun('a', { ...still, rate: 2 })]).throughput);
});

test('the page of a saved result has the check and the lateness of each run', () => {
  const { check } = loadRun('mainz', { operations: 1 });
  const runs = [
    loadRun('mainz', { rate: 1000 }),
    loadRun('Redis', { check: { ...check, wrongCounters: 2, firstWrong: '<b>' } }),
    failoverRun('mainz', { check: { ...check, fallenRecords: 3, undoneUpdates: 4 } }),
  ];
  const page = htmlReport(readResult(saved(loadResult(runs))));
  assert.match(page, />late p99<.*>counters<.*>77 µs<.*>right<.*"bad">WRONG<.*>fell back</);
  assert.match(page, /Redis, closed loop: THE CHECK FAILED for 2 counters: &#60;b&#62;/);
  assert.match(page, /3 records fell back, which undid 4 updates/);
});

test('a result reads the same however it was saved, and with fields that were added later', () => {
  const text = JSON.stringify({ ...FULL, added: true }, null, 2);
  const utf16 = () => Buffer.from(`\ufeff${text}`, 'utf16le');
  for (const content of [
    text,
    `\ufeff${text.replaceAll('\n', '\r\n\r\n')}`,
    utf16(),
    utf16().swap16(),
    utf16().subarray(2),
  ]) {
    assert.deepEqual(readResult(saved(content)), FULL);
  }
});

test('a file that is no result is refused with the cause', () => {
  const [run] = FULL.runs;
  const compressed = Buffer.from(run.histogram, 'base64');
  const overlong = inflateSync(compressed.subarray(8));
  overlong.writeUInt32BE(2 ** 31 - 1, 4);
  const repacked = Buffer.concat([compressed.subarray(0, 8), deflateSync(overlong)]);
  repacked.writeUInt32BE(repacked.length - 8, 4);
  const withHistogram = (histogram) => saved(loadResult([{ ...run, histogram }]));
  for (const [path, message] of [
    [join(temporaryDirectory(), 'none'), /none does not exist/],
    [temporaryDirectory(), /is not a file/],
    [saved(' \n'), /is empty/],
    [saved('{"format":'), /is not JSON/],
    [saved('null'), /names no format/],
    [saved({ format: 'mainz-backup' }), /its format is "mainz-backup"/],
    [saved({ format: 'mainz-load', version: 2 }), /is version 2 of mainz-load.*later mainz/],
    [saved({ ...FULL, format: 'mainz-bench' }), /damaged at rows/],
    [saved(loadResult([run, { ...run, errors: -1 }])), /damaged at runs\[1\]\.errors/],
    [withHistogram(run.histogram.slice(0, 100)), /runs\[0\]\.histogram: not a compressed HDR histogram/],
    [withHistogram(repacked.toString('base64')), /not a compressed HDR histogram/],
  ]) {
    assert.throws(() => readResult(path), { code: 'INVALID', message });
  }
});

test('the command writes the page, and the same plots as files', async () => {
  const folder = join(temporaryDirectory(), 'new', 'plots');
  const page = join(folder, 'report.html');
  const { code, stderr } = await mainz(['bench', 'report', saved(FULL), '--html', page, '--svg', folder]);
  assert.deepEqual({ code, stderr }, { code: 0, stderr: '' });
  const files = readdirSync(folder).filter((name) => name.endsWith('.svg'));
  assert.deepEqual(files.sort(), [
    'failover-mainz.svg',
    'percentiles-closed.svg',
    'percentiles-failover.svg',
    'percentiles-open-mainz.svg',
    'percentiles-open-redis.svg',
    'throughput.svg',
  ]);
  for (const name of files)
    assert.ok(readFileSync(page, 'utf8').includes(readFileSync(join(folder, name), 'utf8').trim()));
});

test('the command says what it cannot do, and never writes over the result', async () => {
  const path = saved(FULL);
  for (const [args, message] of [
    [[path], /give --html/],
    [[path, '--html', path], /is the result itself/],
    [[path, '--svg', path], /cannot write to --svg/],
    [[saved({ ...FULL, format: 'mainz-bench', rows: [] }), '--html', `${path}.html`], /needs one of mainz bench load/],
  ]) {
    const { code, stderr } = await mainz(['bench', 'report', ...args]);
    assert.match(stderr, message);
    assert.equal(code, 64);
  }
  assert.deepEqual(readResult(path), FULL);
});

test('in a browser text stays text, and nothing is fetched', { skip: needs({ programs: ['chromium'] }) }, async (t) => {
  const text = '../</title></svg><b id="x">&amp;\'\u0007\ud800\u202e';
  const shown = '../</title></svg><b id="x">&amp;\'\\u0007\\ud800\\u202e';
  const result = loadResult([...FULL.runs, failoverRun(text, { events: [{ atMs: 0, text }] })], {
    finishedAt: text,
    machine: { ...FULL.machine, cpu: text },
    settings: { [text]: text },
    missing: [{ system: text, reason: text }],
  });
  const folder = temporaryDirectory();
  const html = join(folder, 'report.html');
  const { stdout } = await mainz(['bench', 'report', saved(result), '--html', html, '--svg', folder]);
  const { page, requests, errors } = await newPage(t, await launch(t));
  await page.goto(pathToFileURL(html).href);
  assert.deepEqual({ requests, errors }, { requests: [pathToFileURL(html).href], errors: [] });
  assert.equal(await page.locator('b, script').count(), 0);
  for (const selector of ['tbody th', 'dt', 'dd', 'p', 'svg text']) {
    assert.ok(
      (await page.locator(selector).allTextContents()).some((content) => content.includes(shown)),
      selector,
    );
  }
  const redis = await page.locator('tbody tr').nth(1).locator('> *').allTextContents();
  assert.deepEqual(
    [...redis.slice(0, 4), ...redis.slice(-3)],
    ['Redis', 'closed loop', '50 k/s', '566 µs', '20,000', '7', 'right'],
  );
  await assertFits(page, PHONE);

  const files = stdout.trim().split('\n');
  assert.equal(files.length, await page.locator('svg').count());
  for (const file of files) {
    assert.match(file.slice(folder.length), /^\/[a-z0-9-]+\.svg$/);
    await page.goto(pathToFileURL(file).href);
    assert.deepEqual([await page.locator('svg').count(), await page.locator('parsererror').count()], [1, 0], file);
  }
});
