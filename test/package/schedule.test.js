import assert from 'node:assert/strict';
import { readdirSync } from 'node:fs';
import { test } from 'node:test';
import fc from 'fast-check';
import { isBusy, isClockless, longestFirst, nextFile } from '../../scripts/test-schedule.js';
import { testSeed } from '../support/environment.js';

const FILES = readdirSync(new URL('..', import.meta.url), { recursive: true })
  .filter((name) => name.endsWith('.test.js'))
  .map((name) => `test/${name}`);

test('npm test starts every file once, and no more at a time than two cores can bear', (t) => {
  const check = (files, ends) => {
    const [waiting, running, started] = [longestFirst(files), [], []];
    while (waiting.length > 0) {
      const file = nextFile(waiting, running);
      if (file === undefined) {
        assert.notEqual(running.length, 0);
        running.splice(ends.next().value % running.length, 1);
        continue;
      }
      started.push(...waiting.splice(waiting.indexOf(file), 1));
      running.push(file);
      const timed = running.filter((each) => !isClockless(each));
      assert.ok(timed.length + timed.filter(isBusy).length <= 4 && timed.length <= 3, timed.join());
    }
    assert.deepEqual(started.sort(), files.toSorted());
  };
  fc.assert(fc.property(fc.subarray(FILES), fc.infiniteStream(fc.nat()), check), { seed: testSeed(t), numRuns: 30 });
});
