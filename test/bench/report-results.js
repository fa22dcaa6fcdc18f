// Results for the tests of `mainz bench report` and `mainz bench compare`.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Latencies } from '../../dist/bench/latency.js';
import { temporaryDirectory } from '../support/environment.js';

/** One wait in n is longer than `leastUs` times the nth root, so that every percentile is known. */
export function loadRun(system, { leastUs = 100, root = 2, operations = 20_000, rate = null, ...rest } = {}) {
  const latencies = new Latencies();
  for (let rank = 1; rank <= operations; rank++) latencies.recordUs(leastUs * (operations / rank) ** (1 / root));
  const percents = { p50: 50, p90: 90, p99: 99, p999: 99.9, p9999: 99.99, max: 100 };
  return {
    system,
    mode: rate === null ? 'closed' : 'open',
    failover: false,
    offeredPerSecond: rate,
    achievedPerSecond: rate ?? 50_000,
    operations,
    errors: 0,
    firstError: null,
    latenessUs: rate === null ? null : { p50: 20, p99: 77 },
    check: { wrongCounters: 0, firstWrong: null, undoneUpdates: 0, fallenRecords: 0 },
    latencyUs: Object.fromEntries(Object.entries(percents).map(([name, at]) => [name, latencies.percentileUs(at)])),
    histogram: latencies.encode(),
    timeline: [],
    events: [],
    cpuUsPerOperation: null,
    messagesPerOperation: null,
    ...rest,
  };
}

/** A run of `moments` tenths of a second, in the middle of which nothing ends for `stalled` of them. */
export function failoverRun(system, { moments = 60, stalled = 10, ...rest } = {}) {
  const [killed, served] = [moments / 2, moments / 2 + stalled];
  const timeline = Array.from({ length: moments }, (_, index) => {
    const atMs = index * 100;
    if (index >= killed && index < served) return { atMs, perSecond: 0, p50Us: null, p99Us: null, maxUs: null };
    const maxUs = index === served ? 1e6 : 1000 + 100 * (index % 7);
    return { atMs, perSecond: 10_000, p50Us: maxUs / 10, p99Us: maxUs / 2, maxUs };
  });
  const events = [
    { atMs: killed * 100, text: 'node 2 killed' },
    { atMs: served * 100, text: 'serving again' },
  ];
  return loadRun(system, { rate: 10_000, failover: true, timeline, events, ...rest });
}

export function loadResult(runs, rest = {}) {
  return {
    format: 'mainz-load',
    version: 1,
    finishedAt: '2026-01-02T03:04:05.678Z',
    machine: { cpu: 'Test CPU', cores: 2, system: 'Linux 6.1', node: '20.19.0' },
    settings: { nodes: 3, keys: 20_000 },
    runs,
    missing: [],
    ...rest,
  };
}

export function saved(content) {
  const path = join(temporaryDirectory(), 'result.json');
  writeFileSync(path, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content));
  return path;
}
