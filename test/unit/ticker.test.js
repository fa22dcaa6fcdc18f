import assert from 'node:assert/strict';
import { test } from 'node:test';
import { isCalm } from '../../dist/engine/cluster/calm.js';
import { Timing } from '../../dist/engine/cluster/timing.js';
import { Ticker } from '../../dist/workers/coordinator/ticker.js';

test('ticks fall on multiples of their period, and come within it whatever the wall clock does', async (t) => {
  const wallClockMs = [1003, 1019, 1040, 5, 1_000_017];
  const waitsMs = [];
  t.mock.method(Date, 'now', () => wallClockMs[waitsMs.length] ?? 0);
  await new Promise((resolve) => {
    const onTick = (untilNextMs) => waitsMs.push(untilNextMs) === wallClockMs.length && resolve(ticker.stop());
    const ticker = new Ticker(() => 20, onTick);
  });
  assert.deepEqual(waitsMs, [17, 21, 20, 15, 3]);
});

test('a node ticks at its full rate as soon as another is silent, leaves or asks for something', () => {
  const beat = { leaseMs: 1000, since: 1, recovered: 2, leaving: false, commands: [], complaints: [] };
  const isCalmWith = (changes, beatChanges, isReachable = true) => {
    const contact = { beatAtMs: 900, echoAtMs: 900, ...changes, beat: { ...beat, ...beatChanges } };
    const committed = { generation: 2, nodes: [{ name: 'b', seat: {} }] };
    const present = isReachable ? [contact] : [];
    const contacts = { allReachable: () => present, reachable: () => present[0] };
    const [timing, env, ownSeat] = [new Timing(1000), { now: () => 1000 }, { serving: true }];
    return isCalm({ committed, newest: committed, contacts, timing, env, ownSeat });
  };
  assert.equal(isCalmWith({}), true);
  assert.equal(isCalmWith({}, {}, false), false);
  for (const silence of [{ beatAtMs: 700 }, { echoAtMs: 700 }]) assert.equal(isCalmWith(silence), false);
  const wishes = [
    { leaving: true },
    { isDraining: true },
    { since: 0 },
    { recovered: 1 },
    { commands: [{}] },
    { leaseMs: 500 },
  ];
  for (const wish of wishes) assert.equal(isCalmWith({}, wish), false, JSON.stringify(wish));
});
