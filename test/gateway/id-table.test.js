import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { IdTable } from '../../dist/net/protocol/id-table.js';
import { testSeed } from '../support/environment.js';

test('an IdTable behaves as a Map does, with ids that share slots', (t) => {
  const ids = fc.integer({ min: -4, max: 4 }).map((n) => n * 512);
  const property = fc.property(fc.array(fc.tuple(fc.boolean(), ids), { size: 'medium' }), (steps) => {
    const [table, model] = [new IdTable(), new Map()];
    for (const [adds, id] of steps) {
      assert.equal(table.get(id), model.get(id));
      if (!adds) assert.equal(table.delete(id), model.delete(id));
      else if (!model.has(id)) table.add(model.set(id, { id }).get(id));
      assert.equal(table.size, model.size);
    }
    assert.deepEqual(new Set(table.clear()), new Set(model.values()));
    assert.deepEqual(table.values(), []);
  });
  fc.assert(property, { seed: testSeed(t) });
});
