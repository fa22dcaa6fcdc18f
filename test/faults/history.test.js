import assert from 'node:assert/strict';
import { test } from 'node:test';
import { checkHistory } from './history.js';

const NEXT_GENERATION = 1n << 32n;
const grant = (fence, atMs, saw, rest) => ({
  key: 'k',
  node: 0,
  fence,
  askedMs: atMs,
  grantedMs: atMs + 1,
  storeMs: atMs + 2,
  saw,
  outcome: 'ok',
  ...rest,
});
const problemsOf = (grants, losses = []) => checkHistory(grants, losses, 0).problems.join();

test('the history checker finds each kind of fault, and excuses only the loss of the owner', () => {
  const first = grant(1n, 0, undefined);
  assert.equal(problemsOf([first, grant(2n, 10, '1')]), '');
  assert.match(problemsOf([first, grant(1n, 10, '1')]), /granted twice/);
  assert.match(problemsOf([grant(1n, 10, undefined), grant(2n, 0, '1')]), /below that of an earlier grant/);
  assert.match(problemsOf([{ ...first, storeMs: 20 }, grant(2n, 10, '1')]), /wrote after the next holder/);
  assert.match(problemsOf([{ ...first, outcome: 'refused' }, grant(2n, 10, '1')]), /no earlier holder stored/);
  const forgetful = [first, grant(NEXT_GENERATION, 10, undefined)];
  assert.match(problemsOf(forgetful, [{ node: 1, atMs: 5 }]), /was not lost/);
  assert.equal(problemsOf(forgetful, [{ node: 0, atMs: 5 }]), '');
});
