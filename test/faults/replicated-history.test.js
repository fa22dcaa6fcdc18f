import assert from 'node:assert/strict';
import { test } from 'node:test';
import { checkReplicated, isExplained } from './replicated-history.js';

const stepsOf = (...pairs) =>
  pairs.map(([saw, stored], i) => ({ key: 'k', who: `c${i}`, askedMs: 10 * i, endedMs: 10 * i + 5, saw, stored }));
const grant = (fence, grantedMs, rest) => ({
  key: 'k',
  who: 'c',
  fence,
  lastFence: fence,
  grantedMs,
  endedMs: grantedMs + 5,
  ...rest,
});
const check = (history) => checkReplicated({ steps: [], grants: [], ...history });
const textOf = (history) =>
  check(history)
    .map(({ text }) => text)
    .join('; ');

test('the checker finds stores that are lost, doubled or made up', () => {
  assert.equal(textOf({ steps: stepsOf([undefined, 'a'], ['a', 'b'], ['b']) }), '');
  assert.match(textOf({ steps: stepsOf([undefined, 'a'], ['a', 'b'], ['a']) }), /both saw a.*b, which nobody saw/);
  assert.match(textOf({ steps: stepsOf([undefined, 'a'], ['a', 'b'], ['b', 'c'], ['b']) }), /both saw b/);
  assert.match(textOf({ steps: stepsOf([undefined, 'a'], ['b', 'b'], ['b']) }), /a, which nobody saw/);
  assert.match(textOf({ steps: stepsOf(['x', 'a'], ['a']) }), /x, which nobody stored/);
});

test('the checker finds two holders, and fences that change or do not rise', () => {
  assert.equal(textOf({ grants: [grant(2n, 10), grant(1n, 0)] }), '');
  assert.match(textOf({ grants: [grant(1n, 0), grant(2n, 4)] }), /got the lock while/);
  assert.match(textOf({ grants: [grant(1n, 0), grant(1n, 10)] }), /got the fence 1 after 1/);
  assert.match(textOf({ grants: [grant(1n, 0, { lastFence: 2n })] }), /fence change/);
});

test('a stall explains only what follows it closely, and never a wrong fence', () => {
  const stall = (who, fromMs) => [{ who, fromMs, toMs: fromMs + 500 }];
  const [lost] = check({ steps: stepsOf([undefined, 'a'], [undefined]) });
  assert.equal(isExplained(lost, stall(0, -1000)), true);
  assert.equal(isExplained(lost, stall(0, -20_000)), false);
  assert.equal(isExplained(lost, stall(0, 100)), false);
  const [twoHolders, fence] = [grant(2n, 4), grant(1n, 10)].map((next) => check({ grants: [grant(1n, 0), next] })[0]);
  assert.equal(isExplained(twoHolders, stall(0, -1000)), false);
  assert.equal(isExplained(twoHolders, stall('clients', -1000)), true);
  assert.equal(isExplained(fence, stall('clients', -1000)), false);
});
