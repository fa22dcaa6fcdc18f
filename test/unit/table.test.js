import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { blockWords, Heap } from '../../dist/engine/store/heap.js';
import { Key } from '../../dist/engine/store/key.js';
import { createTableMemory, Lock } from '../../dist/engine/store/layout.js';
import { classFor, SPARE_CLASSES, wordsOfClass } from '../../dist/engine/store/size-classes.js';
import { Table } from '../../dist/engine/store/table.js';
import { TableView } from '../../dist/engine/store/table-view.js';
import { NO_SLICE, Slice } from '../../dist/engine/wire/frame.js';
import { testSeed } from '../support/environment.js';

const operations = (operation) => fc.array(operation, { maxLength: 400, size: 'max' });

test('a size class holds its bytes and wastes at most an eighth', () => {
  for (const length of [...Array(5000).keys(), 2 ** 16, 2 ** 24 - 1, 2 ** 24]) {
    const bytes = wordsOfClass(classFor(length)) * 4 - 8;
    assert.ok(bytes >= length && bytes <= length * 1.125 + 12, `${length} bytes get ${bytes}`);
  }
});

test('the heap never hands out overlapping blocks, and is whole again once all are freed', (t) => {
  const operation = fc.oneof(fc.record({ bytes: fc.nat(3000) }), fc.record({ free: fc.nat() }));
  const property = fc.property(operations(operation), (steps) => {
    const words = new Int32Array(8192 + 2);
    const heap = new Heap(words);
    const blocks = [];
    const free = (index) => {
      const [{ block, mark }] = blocks.splice(index, 1);
      assert.ok(words.subarray(block + 1, block + blockWords(words, block)).every((word) => word === mark));
      heap.free(block);
    };
    steps.forEach((step, mark) => {
      if (step.free !== undefined) return blocks.length > 0 && free(step.free % blocks.length);
      const block = heap.allocate(classFor(step.bytes));
      if (block !== 0) {
        blocks.push({ block, mark });
        words.fill(mark, block + 1, block + blockWords(words, block));
      }
    });
    while (blocks.length > 0) free(0);
    assert.equal(heap.usedWords, 0);
    assert.notEqual(heap.allocate(classFor(8192 * 4 - 8)), 0);
  });
  fc.assert(property, { seed: testSeed(t) });
});

test('the table behaves as a map, through the shard and through a thread, within its limit', (t) => {
  const operation = fc.record({
    kind: fc.constantFrom('shard', 'shard', 'thread', 'thread', 'delete', 'remove'),
    key: fc.nat(120).map((n) => new Uint8Array(n % 7).fill(n)),
    value: fc.uint8Array({ maxLength: 300, size: 'max' }),
  });
  const property = fc.property(operations(operation), fc.integer({ min: 2000, max: 40_000 }), (steps, limitBytes) => {
    const memory = createTableMemory(limitBytes);
    const [table, view, key] = [new Table(memory), new TableView(memory), new Key(3, 4)];
    const spares = new Int32Array(SPARE_CLASSES);
    const model = new Map();
    for (const step of steps) {
      const name = step.key.join();
      const slot = table.findOrInsert(key.compose([1, 2], step.key), false);
      if (slot === 0) continue;
      table.clearFlag(slot, Lock.away);
      assert.deepEqual(table.snapshot(slot).toBytes(), model.get(name)?.value);
      const note = (value) => model.set(name, { key: step.key, value });
      if (!model.has(name)) note(undefined);
      if (step.kind === 'remove') {
        table.remove(slot);
        model.delete(name);
      }
      if (step.kind === 'delete' && table.store(slot, NO_SLICE, false)) note(undefined);
      if (step.kind === 'shard' && table.store(slot, Slice.of(step.value), false)) note(step.value);
      if (step.kind === 'thread') {
        table.refillSpare(slot, spares);
        assert.ok(view.tryLock(view.find(key), 1) && !view.tryLock(slot, 2));
        if (view.tryStore(slot, spares, step.value, step.value.length)) note(step.value);
        view.unlock(slot);
      }
      // A block may be a few words larger than was asked for.
      assert.ok(table.usedBytes <= limitBytes + 16 * model.size);
    }
    assert.equal(table.entryCount, model.size);
    for (const entry of model.values()) assert.deepEqual(view.tryRead(key.compose([1, 2], entry.key)), entry.value);
    table.wipe();
    table.freeSpares(spares);
    assert.equal(table.usedBytes, 0);
  });
  fc.assert(property, { seed: testSeed(t) });
});

test('partitions are part of the protocol, and hashes depend on the secret', () => {
  const keys = ['', 'a', 'locking.tdb'].map((text) => Buffer.from(text));
  const digests = (secret, field) => keys.map((key) => new Key(secret, 0).compose([1, 2], key)[field]);
  assert.deepEqual(digests(1, 'partition'), [1349, 2901, 1510]);
  assert.deepEqual(digests(2, 'partition'), digests(1, 'partition'));
  digests(1, 'hash').forEach((hash, i) => assert.notEqual(hash, digests(2, 'hash')[i]));
});

test("a key has the same hashes from a caller's bytes as from a frame, whatever came before it", (t) => {
  const id = fc.oneof(fc.constant([1, 2]), fc.tuple(fc.integer(), fc.integer()));
  const step = fc.record({ id, bytes: fc.uint8Array({ maxLength: 13 }), isLoaded: fc.boolean() });
  const key = new Key(1, 2);
  const facts = (of) => [of.hash, of.partition, of.toBytes()];
  const property = fc.property(step, ({ id, bytes, isLoaded }) => {
    const whole = Slice.of(Buffer.concat([new Uint8Array(Int32Array.from(id).buffer), bytes]));
    assert.deepEqual(facts(isLoaded ? key.load(whole) : key.compose(id, bytes)), facts(new Key(1, 2).load(whole)));
  });
  fc.assert(property, { seed: testSeed(t), numRuns: 2000 });
});
