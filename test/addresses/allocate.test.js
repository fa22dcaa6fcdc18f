import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { allocate } from '../../dist/engine/addresses/allocate.js';
import { testSeed } from '../support/environment.js';

function demandsOf(nodeCount, addressCount) {
  const nodes = Array.from({ length: nodeCount }, (_, node) => node);
  const demand = fc.record({
    candidates: fc.oneof(fc.constant(nodes), fc.subarray(nodes)),
    holder: fc.option(fc.constantFrom(...nodes), { nil: undefined, freq: 4 }),
  });
  return fc.array(demand, { maxLength: addressCount, size: 'max' });
}

const holds = (t, demands, check) => fc.assert(fc.property(demands, check), { seed: testSeed(t), numRuns: 300 });
const loadOf = (places, node) => places.filter((place) => place === node).length;
/** The sum of the squares of the loads. */
const unevenness = (places) => places.reduce((sum, node) => sum + (node === undefined ? 0 : loadOf(places, node)), 0);
const moves = (demands, places) =>
  demands.filter(({ holder }, i) => holder !== undefined && holder !== places[i]).length;

function everyLayout([first, ...rest]) {
  if (first === undefined) return [[]];
  const tails = everyLayout(rest);
  return (first.candidates.length > 0 ? first.candidates : [undefined]).flatMap((node) =>
    tails.map((tail) => [node, ...tail]),
  );
}

test('an address goes to one of its candidates, if it has any', (t) =>
  holds(t, demandsOf(8, 40), (demands) => {
    const places = allocate(demands);
    for (const [i, { candidates }] of demands.entries())
      assert.ok(candidates.length === 0 ? places[i] === undefined : candidates.includes(places[i]));
  }));

test('no layout is more even, and none that is as even has fewer moves', (t) =>
  holds(t, demandsOf(4, 7), (demands) => {
    const cost = (places) => 100 * unevenness(places) + moves(demands, places);
    assert.equal(cost(allocate(demands)), Math.min(...everyLayout(demands).map(cost)));
  }));

test('no address has a candidate with two fewer than its node', (t) =>
  holds(t, demandsOf(8, 60), (demands) => {
    const places = allocate(demands);
    for (const [i, { candidates }] of demands.entries())
      for (const node of candidates) assert.ok(loadOf(places, places[i]) - loadOf(places, node) <= 1);
  }));

test('a layout that has been carried out stays', (t) =>
  holds(t, demandsOf(8, 40), (demands) => {
    const places = allocate(demands);
    assert.deepEqual(allocate(demands.map((demand, i) => ({ ...demand, holder: places[i] }))), places);
  }));

test("among equal nodes, only a lost node's addresses move", (t) =>
  holds(t, fc.tuple(fc.integer({ min: 2, max: 9 }), fc.nat(60)), ([nodeCount, addressCount]) => {
    const candidates = Array.from({ length: nodeCount }, (_, node) => node);
    const before = allocate(Array.from({ length: addressCount }, () => ({ candidates, holder: undefined })));
    const demands = before.map((holder) => ({ candidates: candidates.slice(1), holder }));
    assert.equal(moves(demands, allocate(demands)), loadOf(before, 0));
  }));
