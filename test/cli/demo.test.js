import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import { temporaryDirectory } from '../support/environment.js';
import { launchMainz } from './command.js';

// The nodes share the demo's output, so `ended` also waits for each of them.

test('the demo moves records between three nodes and leaves no files', async () => {
  const cwd = temporaryDirectory();
  const { code, stdout, stderr } = await launchMainz(['demo'], { cwd, env: { TMPDIR: cwd } }).ended;
  assert.deepEqual([code, stderr], [0, '']);
  assert.equal(stdout.match(/^127\.0\.0\.1:\d+ +[1-9][\d,]* +[1-9][\d,]*$/gm).length, 3);
  assert.match(stdout, /All [\d,]+ increments/);
  assert.deepEqual(readdirSync(cwd), []);
});

for (const [signal, expected] of [
  ['SIGINT', 130],
  ['SIGKILL', 'SIGKILL'],
]) {
  test(`no node outlives a demo that gets ${signal}`, { timeout: 60_000 }, async () => {
    const demo = launchMainz(['demo']);
    await demo.printed(/On each node/);
    demo.signalGroup(signal);
    const { code, stderr } = await demo.ended;
    assert.deepEqual([code, stderr], [expected, '']);
  });
}
