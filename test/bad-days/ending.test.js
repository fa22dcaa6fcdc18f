import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { launch } from '../cli/command.js';
import { daemon, daemonCluster, untilFormed } from '../support/daemons.js';
import { needsSlowDisk, SlowDisk } from '../support/disks.js';
import { waitFor } from '../support/wait.js';
import { TRANSPORTS } from './transports.js';

const pathOf = (name) => fileURLToPath(new URL(name, import.meta.url));
const END_MS_MAX = 12_000;

// These mostly wait, so they run together.
describe('ending', { skip: needsSlowDisk(), concurrency: true }, () => {
  const transports = Object.entries(TRANSPORTS);
  for (const [how, [transport, env]] of [
    ['sync', transports[0]],
    ['spin', transports.at(-1)],
  ]) {
    test(`SIGTERM ends a node whose shard is stuck in ${how}, with ${transport}, and the code shows the loss`, async (t) => {
      const disk = new SlowDisk();
      const flags = ['--functions', pathOf('stuck-functions.js'), '--lease-ms', '2000'];
      const [node] = await daemonCluster(t, (i) => ({ env, flags, disk: i === 0 ? disk : undefined }), 2);
      const db = await node.attach('jobs');
      await db.store('k', 'v');
      if (how === 'sync') disk.hang();
      db.call('k', how).catch(() => {});
      await node.logged(/^stuck$/m);
      assert.equal(await node.stop('SIGTERM', END_MS_MAX), 69);
      assert.match(node.log, /^mainz: .*dropped/m);
    });
  }

  test('an application can close a node whose shard is stuck, and ends with its own code', async () => {
    const host = launch(process.execPath, [pathOf('stuck-host.js')], { input: null });
    await waitFor('the shard to be stuck', () => host.stderr.includes('stuck'));
    host.child.stdin.end();
    await host.printed(/^MainzError /m, END_MS_MAX);
    const { code, stdout, stderr } = await host.ended;
    assert.equal(code, 7, stderr);
    assert.match(stdout, /^exit 7$/m);
  });

  test("SIGTERM ends a node whose coordinator's thread hangs", async (t) => {
    const node = await daemon(t);
    execFileSync('mkfifo', [join(node.dataDir, 'node.json')]);
    await node.start().logged(/Waiting for the cluster/);
    assert.equal(await node.stop('SIGTERM', END_MS_MAX), 69);
    assert.match(node.log, /^mainz: the coordinator's thread hangs/m);
  });

  test('SIGTERM ends a node whose disk hangs at its start', async (t) => {
    const disk = new SlowDisk();
    disk.hang();
    const node = await daemon(t, { disk });
    await node.start().logged(/Waiting for the cluster/);
    assert.ok([0, 69].includes(await node.stop('SIGTERM', END_MS_MAX)), node.log);
  });
});

test('a removed node exits 0, and 64 if it learns of that at its start', async (t) => {
  const nodes = await daemonCluster(t, {}, 4);
  const [first, second, running, absent] = nodes;
  await absent.stop();
  for (const node of [absent, running]) assert.equal((await first.run(['remove', node.address])).code, 0);
  assert.equal(await running.exited(), 0);
  assert.equal(await absent.start().exited(), 64);
  for (const node of [absent, running]) assert.match(node.log, /^mainz: .*removed from the cluster/m);
  assert.equal((await untilFormed([first, second])).nodes.length, 2);
});
