import assert from 'node:assert/strict';
import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { needs } from '../support/environment.js';
import { SAMBA_PROGRAMS, SambaCluster } from '../support/samba.js';

const skip = needs({ programs: [...SAMBA_PROGRAMS, 'smbtorture', 'net'], root: true });

// A "suite test" line for each test that passes on the stock ctdbd.
const lines = readFileSync(new URL('torture-quick.txt', import.meta.url), 'utf8')
  .trim()
  .split('\n');
const testsBySuite = new Map();
for (const [suite, name] of lines.map((line) => line.split(' '))) {
  testsBySuite.set(suite, [...(testsBySuite.get(suite) ?? []), name]);
}

// The suites spend much of their time asleep, so several run at once, each in a share of its own.
describe('smbtorture on three mainz nodes', { skip, concurrency: 4 }, () => {
  let cluster;
  before(() => {
    cluster = new SambaCluster();
    return cluster.startSambaOnMainz();
  });
  after(() => cluster.close());

  for (const [suite, names] of testsBySuite) {
    it(`passes ${names.length} of ${suite}, as ctdbd does`, async () => {
      const [node] = cluster.nodes;
      const path = join(cluster.share, suite);
      mkdirSync(path);
      await node.run('net', ['-s', node.smbConf, 'conf', 'addshare', suite, path, 'writeable=y']);
      const { passed, output } = await cluster.torture(suite, suite);
      const failed = names.filter((name) => !passed.includes(name));
      assert.deepEqual(failed, [], `${failed.join(', ')} did not pass:\n${output}`);
    });
  }
});
