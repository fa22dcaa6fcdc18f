import assert from 'node:assert/strict';
import { cpSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { startNode } from '../../dist/index.js';
import { code, freeAddresses, text } from '../support/cluster.js';
import { Daemon, daemon, daemonCluster, untilFormed, untilOrLogs } from '../support/daemons.js';
import { temporaryDirectory } from '../support/environment.js';

const ledgerOn = (node) => node.attach('ledger', { persistent: true });
const balanceOn = async (node) => text(await (await ledgerOn(node)).fetch('balance'));
const setBalance = async (node, value) => (await ledgerOn(node)).store('balance', value);
const fenceOn = async (node) => (await node.attach('jobs')).withLock('k', (record) => record.fence);
const killAll = (nodes) => Promise.all(nodes.map((node) => node.kill()));

describe('lost state', { concurrency: 2 }, () => {
  test('an empty and a stale node wait for the node that has the last commit', async (t) => {
    const [a, b, c] = await daemonCluster(t);
    await setBalance(a, 'old');
    await b.kill();
    await untilFormed([a, c]);
    await setBalance(a, 'acknowledged');
    await killAll([a, c]);
    a.wipe();
    await untilFormed([a.start(), b.start()]);
    await assert.rejects(balanceOn(b), code('UNAVAILABLE'));
    await untilFormed([a, b, c.start()]);
    for (const node of [a, b, c]) assert.equal(await balanceOn(node), 'acknowledged');
  });

  test('two empty nodes wait with --no-founding, and without it the third says how to keep its data', async (t) => {
    const [kept, ...emptied] = await daemonCluster(t);
    await setBalance(kept, 'precious');
    const replaceDisks = async (flags) => {
      await killAll([kept, ...emptied]);
      for (const node of emptied) {
        node.wipe();
        node.start({ flags });
      }
    };
    await replaceDisks([]);
    await untilFormed(emptied);
    assert.equal(await kept.start().exited(), 64);
    assert.match(kept.log, /may have the only copy.*mainz backup.*--no-founding/);
    await replaceDisks(['--no-founding']);
    await untilOrLogs(emptied, 'the reason', async () => /may not found/.test((await emptied[0].status()).reason));
    await untilFormed([kept.start(), ...emptied]);
    assert.equal(await balanceOn(emptied[0]), 'precious');
  });

  test('a founder that founded again while it was alone yields to its old cluster', async (t) => {
    const founder = (await daemon(t)).start();
    await untilFormed([founder]);
    const others = [];
    for (let i = 0; i < 2; i++) others.push((await daemon(t, { join: [founder.address] })).start());
    await untilFormed([founder, ...others]);
    await untilOrLogs(others, 'three voters', () => others.every(({ log }) => /voters have changed/.test(log)));
    await untilOrLogs(others, 'three voters', async () => (await founder.status()).nodes.every(({ voter }) => voter));
    await setBalance(founder, 'first');
    assert.equal(await founder.stop(), 0);
    founder.wipe();
    for (const node of others) node.signal('SIGSTOP');
    await founder.start().untilReady();
    await setBalance(founder, 'second');
    for (const node of others) node.signal('SIGCONT');
    assert.equal(await founder.exited(), 64);
    assert.match(founder.log, /founded separately.*founded later, yields/);
    assert.equal(await founder.start().exited(), 64);
    await untilFormed(others);
    assert.equal(await balanceOn(others[0]), 'first');
  });

  test('--refound waits for the others to stop, keeps the data, and turns former members away', async (t) => {
    const [kept, ...former] = await daemonCluster(t);
    await setBalance(kept, 'precious');
    await kept.stop();
    const before = await fenceOn(former[0]);
    assert.equal(await kept.start({ flags: ['--refound'] }).exited(), 64);
    await killAll(former);
    await untilFormed([kept.start()]);
    assert.ok((await fenceOn(kept)) > before);
    await (await kept.restart({ flags: [] })).untilReady();
    const stateOf = ({ dataDir }) => readFileSync(join(dataDir, 'node.json'), 'utf8');
    const states = former.map(stateOf);
    for (const node of former) node.start();
    for (const node of former) {
      assert.equal(await node.exited(), 64);
      assert.match(node.log, /replaced this node's by --refound/);
    }
    assert.deepEqual(former.map(stateOf), states);
    former[0].wipe();
    await untilFormed([kept, former[0].start({ join: [kept.address] })]);
    assert.equal(await balanceOn(former[0]), 'precious');
  });

  test('copies of two directories form a cluster at other addresses, and never dial the original', async (t) => {
    const originals = await daemonCluster(t);
    await setBalance(originals[0], 'copied');
    await killAll(originals);
    const [peers, gateways] = [await freeAddresses(3), await freeAddresses(2)];
    const copies = gateways.map((gateway, i) => {
      const dataDir = temporaryDirectory();
      cpSync(originals[i].dataDir, dataDir, { recursive: true });
      return new Daemon(t, { listen: peers[i], gateway, peers, dataDir }).start();
    });
    originals[2].start();
    await untilFormed(copies);
    assert.match(copies[0].log, /--peers names none of the members/);
    await setBalance(copies[0], 'changed in the copy');
    // By now they know each other's addresses, and still list the third node at its old one.
    await killAll(copies);
    await untilFormed(copies.map((node) => node.start()));
    await untilFormed([originals[0].start(), originals[1].start(), originals[2]]);
    assert.equal(await balanceOn(originals[2]), 'copied');
    assert.equal(await balanceOn(copies[1]), 'changed in the copy');
  });

  test('a lone node without a directory gives rising fences, however quickly it restarts', async () => {
    let last = 0n;
    for (let i = 0; i < 8; i++) {
      const node = await startNode({ shards: 1 });
      const fence = await fenceOn(node).finally(() => node.close());
      assert.ok(fence > last, `${fence} after ${last}`);
      last = fence;
    }
  });
});
