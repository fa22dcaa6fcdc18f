// Moves money between two accounts under both locks, on an embedded node. Run: node examples/transfer.js
import assert from 'node:assert/strict';
import { startNode } from 'mainz';

const node = await startNode();
const accounts = await node.attach('accounts');
const balance = (value) => Number(new TextDecoder().decode(value));

function transfer(from, to, amount) {
  // The order of the keys does not matter: opposite transfers cannot deadlock.
  return accounts.withLocks([from, to], async ([source, target]) => {
    await source.store(String(balance(source.value) - amount));
    await target.store(String(balance(target.value) + amount));
  });
}

await accounts.store('savings', '1000');
await accounts.store('current', '1000');
const transfers = [];
for (let round = 0; round < 100; round++) {
  transfers.push(transfer('savings', 'current', 3), transfer('current', 'savings', 1));
}
await Promise.all(transfers);

const savings = balance(await accounts.fetch('savings'));
const current = balance(await accounts.fetch('current'));
console.log({ savings, current });
assert.deepEqual([savings, current], [800, 1200]);
await node.close();
