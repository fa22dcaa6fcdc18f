import assert from 'node:assert/strict';
import { randomBytes } from 'node:crypto';
import { cpSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';
import { text } from '../support/cluster.js';
import { daemonCluster, untilFormed } from '../support/daemons.js';
import { needsSlowDisk, SlowDisk } from '../support/disks.js';
import { temporaryDirectory } from '../support/environment.js';

const PERSISTENT = { persistent: true };
const MEGABYTES = Number(process.env.COPY_MEGABYTES ?? 80);

describe('persistent databases', { skip: needsSlowDisk() }, () => {
  test('a node fetches what it missed, and takes a whole copy while the others commit', async (t) => {
    const slow = new SlowDisk();
    const nodes = await daemonCluster(t, (i) => (i === 0 ? { disk: slow } : {}));
    const db = await nodes[1].attach('data', PERSISTENT);
    const value = randomBytes(250_000);
    for (let batch = 0; batch < MEGABYTES / 10; batch++)
      await db.transaction((tx) => Array.from({ length: 40 }, (_, i) => tx.store(`${batch}.${i}`, value)));

    for (const losesDisk of [false, true]) {
      const attachedBefore = await nodes[0].attach('data', PERSISTENT);
      await nodes[0].stop();
      if (losesDisk) nodes[0].wipe();
      for (let i = 0; i < 20; i++) await db.store(`missed ${i}`, `${losesDisk}`);
      await db.delete(`0.${Number(losesDisk)}`);
      slow.slow(100);
      nodes[0].start();
      // A transaction on the node that is behind must not keep the turn while it waits.
      const waiting = nodes[0].logged(/are catching up/).then(() => attachedBefore.store('waited', `${losesDisk}`));
      let isReady = false;
      const ready = nodes[0].untilReady(60_000).finally(() => {
        isReady = true;
      });
      let [count, longestMs, whileBehind] = [0, 0, 0];
      while (!isReady) {
        const startMs = performance.now();
        await db.store('count', `${++count}`);
        assert.equal(text(await db.fetch('count')), `${count}`);
        longestMs = Math.max(longestMs, performance.now() - startMs);
        if (/taking a copy/.test(nodes[0].log) && !/have caught up/.test(nodes[0].log)) whileBehind++;
      }
      await Promise.all([ready, waiting]);
      t.diagnostic(`${count} commits, ${whileBehind} during the copy; the longest took ${Math.round(longestMs)} ms`);
      assert.equal(/taking a copy/.test(nodes[0].log), losesDisk);
      assert.ok(whileBehind >= 10 || !losesDisk, `only ${whileBehind} commits went through during the copy`);
      const copy = await nodes[0].attach('data', PERSISTENT);
      assert.deepEqual(
        (await Promise.all(['count', 'missed 19', `0.${Number(losesDisk)}`].map((key) => copy.fetch(key)))).map(text),
        [`${count}`, `${losesDisk}`, undefined],
      );
      assert.ok(value.equals(await copy.fetch('1.39')));
      slow.heal();
    }
    // A start checks every entry against the header.
    await nodes[0].restart();
    await untilFormed(nodes);
  });

  test('a commit that is given up, or cut off, ends and says that it may have been made', async (t) => {
    const slow = new SlowDisk();
    const nodes = await daemonCluster(t, (i) => (i === 2 ? { disk: slow } : {}));
    const db = await nodes[0].attach('data', PERSISTENT);
    await db.store('k', 'first');
    for (const options of [() => ({ timeoutMs: 500 }), () => ({ signal: AbortSignal.timeout(500) })]) {
      slow.hang();
      await assert.rejects(db.store('k', 'late', options()), {
        outcomeUnknown: true,
        message: /^the outcome is unknown/,
      });
      // The next one never gets past its first read.
      await assert.rejects(db.store('k', 'never', { timeoutMs: 200 }), { code: 'TIMEOUT', outcomeUnknown: false });
      slow.heal();
      assert.equal(text(await db.fetch('k')), 'late');
      await db.store('k', 'first');
    }

    const stuck = (tx) => new Promise(() => tx.store('k', 'never'));
    await assert.rejects(db.transaction(stuck, { signal: AbortSignal.timeout(100) }), { name: 'TimeoutError' });
    // The time in the body is not a wait.
    await db.transaction((tx) => sleep(3200).then(() => tx.store('k', 'slow')), { timeoutMs: 3000 });

    const startMs = performance.now();
    const cutOff = db.transaction((tx) => {
      for (const node of nodes.slice(1)) node.signal('SIGSTOP');
      tx.store('k', 'cut off');
    });
    await assert.rejects(cutOff, { code: 'UNAVAILABLE', outcomeUnknown: true });
    await assert.rejects(db.fetch('k'), { code: 'UNAVAILABLE' });
    assert.ok(performance.now() - startMs < 10_000);
  });

  test('a node whose disk fails in its own commit says that the outcome is unknown, and the others have it', async (t) => {
    const failing = new SlowDisk();
    const nodes = await daemonCluster(t, (i) => (i === 1 ? { disk: failing } : {}));
    const db = await nodes[1].attach('data', PERSISTENT);
    await db.store('k', 'first');
    failing.fail('EIO');
    await assert.rejects(db.store('k', 'second'), { code: 'UNAVAILABLE', outcomeUnknown: true });
    assert.notEqual(await nodes[1].exited(), 0);
    assert.match(nodes[1].log, /cannot write a persistent database in .*Input\/output error/);
    assert.equal(text(await (await nodes[0].attach('data', PERSISTENT)).fetch('k')), 'second');
  });

  test('acknowledged commits that a restored snapshot lost are set aside, where a backup reads them', async (t) => {
    const nodes = await daemonCluster(t);
    await (await nodes[0].attach('data', PERSISTENT)).store('k', 'first');
    const snapshot = temporaryDirectory();
    await Promise.all(nodes.map((node) => node.kill()));
    cpSync(nodes[1].dataDir, snapshot, { recursive: true });
    let lastGeneration = 0;
    const storeOn = async (pair, value) => {
      for (const node of pair) node.start();
      // The history with the higher generation goes on, and the second pair knows nothing of the first pair's.
      const client = await untilFormed(pair).then(() => pair[0].connect());
      while ((await untilFormed(pair)).generation <= lastGeneration) await client.administer({ action: 'recover' });
      lastGeneration = (await untilFormed(pair)).generation;
      const db = await pair[0].attach('data', PERSISTENT);
      // The second shows that the first was acknowledged.
      await db.store('k', value);
      await db.store(value, '');
    };
    await storeOn([nodes[0], nodes[1]], 'precious');
    await Promise.all(nodes.map((node) => node.kill()));
    nodes[1].settings.dataDir = snapshot;
    await storeOn([nodes[1], nodes[2]], 'later');

    const [, aside] = await nodes[0].start().logged(/had acknowledged commits .* it is kept in (\S+\d)/);
    await untilFormed(nodes);
    const file = join(temporaryDirectory(), 'backup');
    assert.equal((await nodes[0].run(['backup', 'data', file, '--data-dir', aside])).code, 0);
    assert.equal((await nodes[0].run(['restore', 'saved', file])).code, 0);
    const fetch = async (name) => text(await (await nodes[0].attach(name, PERSISTENT)).fetch('k'));
    assert.deepEqual([await fetch('data'), await fetch('saved')], ['later', 'precious']);
  });
});
