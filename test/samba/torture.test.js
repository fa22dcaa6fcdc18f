import assert from 'node:assert/strict';
import { readFileSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { needs } from '../support/environment.js';
import { SAMBA_PROGRAMS, SambaCluster } from '../support/samba.js';

const skip = needs({ programs: [...SAMBA_PROGRAMS, 'smbtorture'], root: true });

// A "suite test" line for each test that passes on the stock ctdbd.
const lines = readFileSync(new URL('torture-quick.txt', import.meta.url), 'utf8')
  .trim()
  .split('\n');
const testsBySuite = new Map();
for (const [suite, name] of lines.map((line) => line.split(' '))) {
  testsBySuite.set(suite, [...(testsBySuite.get(suite) ?? []), name]);
}

describe('smbtorture on three mainz nodes', { skip }, () => {
  let cluster;
  before(() => (cluster = new SambaCluster()).startSambaOnMainz());
  after(() => cluster.close());

  for (const [suite, names] of testsBySuite) {
    it(`passes ${names.length} of ${suite}, as ctdbd does`, async () => {
      for (const name of readdirSync(cluster.share)) rmSync(join(cluster.share, name), { recursive: true });
      const { passed, output } = await cluster.torture(suite);
      const failed = names.filter((name) => !passed.includes(name));
      assert.deepEqual(failed, [], `${failed.join(', ')} did not pass:\n${output}`);
    });
  }
});
