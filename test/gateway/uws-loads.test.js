import assert from 'node:assert/strict';
import { test } from 'node:test';
import { loadUws } from '../../dist/net/gateway/uws-transport.js';

// The tests of each transport leave uWebSockets.js out where it does not load, so CI could lose them unnoticed.
if (process.env.CI && process.versions.node.startsWith('20.')) {
  test('uWebSockets.js loads on Node.js 20, so that its transport is tested', () => {
    assert.equal(typeof loadUws()?.App, 'function');
  });
}
