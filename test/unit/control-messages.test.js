import assert from 'node:assert/strict';
import { test } from 'node:test';
import fc from 'fast-check';
import { messageSchema } from '../../dist/engine/cluster/messages.js';
import { ControlMessages } from '../../dist/net/peers/control-messages.js';
import { testSeed } from '../support/environment.js';

const each = (names, value) => Object.fromEntries(names.split(' ').map((name) => [name, value]));
const STEADY = {
  ...{ leaseMs: 1000, address: 'a:1' },
  ...each('shards protocolMinor since committed accepted recovered copiesInDoubt', 1),
  ...each('lineage wantedId functions', null),
  ...each('reaches complaints commands', []),
  ...each('settled quorate leading holdsLock joining leaving handedOver', false),
};

function outcome(decode) {
  try {
    return decode();
  } catch {
    return 'refused';
  }
}

test('a beat that repeats the one before is decoded as it would be by itself', (t) => {
  const time = fc.oneof(fc.nat().map(String), fc.constantFrom('12.5', '0', '007', '-1', '1e3', '1.', 'null'));
  const line = fc
    .tuple(time, time, fc.constantFrom(null, 'ill', '"stalledMs":1,', 5), fc.boolean())
    .map(([sentAtMs, stalledMs, unhealthy, diskWorks]) => {
      const vitals = `{"stalledMs":${stalledMs},"diskBusyMs":null,"diskWorks":${diskWorks},"sickness":null}`;
      return `{"kind":"beat","sentAtMs":${sentAtMs},${JSON.stringify({ ...STEADY, unhealthy }).slice(1, -1)},"vitals":${vitals}}`;
    });
  const messages = new ControlMessages();
  let [copies, lastReaches] = [0, undefined];
  const property = fc.property(line, (text) => {
    const decoded = outcome(() => messages.decode(text));
    const expected = outcome(() => messageSchema.parse(JSON.parse(text)));
    assert.deepEqual(decoded, expected);
    if (decoded !== 'refused' && decoded.reaches === lastReaches) copies++;
    lastReaches = decoded.reaches;
  });
  fc.assert(property, { seed: testSeed(t), numRuns: 3000 });
  assert.ok(copies > 0, 'some beats were copied');
});
