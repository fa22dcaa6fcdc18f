import assert from 'node:assert/strict';
import { renameSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { test } from 'node:test';
import { openClusterLock } from '../../dist/net/cluster-lock/open-cluster-lock.js';
import { daemon, untilOrLogs } from '../support/daemons.js';
import { preloadLibrary } from '../support/disks.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';

test(
  "a lock file's errors are named, and the node serves when they end",
  { skip: needs({ programs: ['gcc'] }) },
  async (t) => {
    const [path, faultFile] = ['mainz.lock', 'fault'].map((name) => join(temporaryDirectory(), name));
    const fail = (call, errorName) => writeFileSync(faultFile, `${call} ${constants.errno[errorName]}`);
    const heal = () => writeFileSync(faultFile, '');
    const env = { LD_PRELOAD: preloadLibrary(new URL('lock-file-errors.c', import.meta.url)), FAULT_FILE: faultFile };
    const node = await daemon(t, { flags: ['--cluster-lock', path], env });

    fail('lock', 'ENOLCK');
    await node.start().logged(/mainz\.lock: locking it failed with ENOLCK: its file system grants no locks/);
    for (const errorName of ['EIO', 'ESTALE']) {
      fail('lock', errorName);
      await node.logged(new RegExp(`mainz\\.lock: locking it failed with ${errorName}`));
    }
    fail('write', 'ENOSPC');
    await node.logged(/mainz\.lock: ENOSPC/);
    assert.equal(await node.isReady(), false);
    heal();
    await node.untilReady();

    fail('read', 'ESTALE');
    await node.logged(/mainz\.lock was lost: .*ESTALE/);
    await untilOrLogs([node], 'the lease to lapse', async () => !(await node.isReady()));
    heal();
    await node.untilReady();
  },
);

test('a lock file that another holds is no trouble, and one that is replaced is lost', async (t) => {
  const path = join(temporaryDirectory(), 'lock');
  const warnings = [];
  const context = { leaseMs: 100, now: () => performance.now(), warn: (text) => warnings.push(text) };
  const [holder, other] = [await openClusterLock(path, 0, 'a', context), await openClusterLock(path, 0, 'b', context)];
  t.after(() => holder.close());
  holder.tryAcquire();
  await waitFor('the lock', () => holder.hold);
  other.tryAcquire();
  // Closing waits for the attempt.
  await other.close();
  assert.deepEqual(warnings, []);
  writeFileSync(`${path}.new`, '');
  renameSync(`${path}.new`, path);
  await waitFor('the loss', () => holder.hold === undefined);
  assert.deepEqual(warnings, [`the cluster lock ${path} was lost: another file has taken its place`]);
});
