import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, it } from 'node:test';
import { needs } from '../support/environment.js';
import { MAINZ, ROOT, SAMBA_PROGRAMS, STOCK, SambaCluster } from '../support/samba.js';

const skip = needs({ programs: [...SAMBA_PROGRAMS, 'ctdbd', 'net'], root: true });
// A Samba user needs a Unix account, and every system has this one.
const SECOND_USER = { name: 'daemon', password: 'added on mainz' };

// Each test goes on from where the last one left the cluster.
describe('a cluster that switches from ctdbd to mainz and back', { skip }, () => {
  let cluster;
  let domainSid;
  before(() => {
    cluster = new SambaCluster();
  });
  after(() => cluster.close());

  const net = (node, ...args) => node.run('net', ['-s', node.smbConf, ...args]);

  async function restartAs(command) {
    await cluster.stop();
    await cluster.start(command);
    await cluster.startSmbd();
    assert.equal(await net(cluster.nodes[2], 'getlocalsid'), domainSid);
  }

  async function assertServedEverywhere(user, share, file) {
    for (const node of cluster.nodes) {
      const { ok, output } = await node.smbclient(`get ${file} -`, { user, share });
      assert.ok(ok && output.includes(`text of ${file}`), `${user.name} on ${node.address}: ${output}`);
    }
  }

  async function assertRefused(reason, options) {
    assert.match((await cluster.nodes[0].smbclient('ls', options)).output, reason);
  }

  async function assertAllIsKept() {
    await assertServedEverywhere(ROOT, 'share', 'first');
    await assertServedEverywhere(SECOND_USER, 'added', 'second');
    await assertRefused(/NT_STATUS_LOGON_FAILURE/, { user: { ...SECOND_USER, password: 'wrong' } });
  }

  it('is set up under the stock ctdbd', async () => {
    writeFileSync(join(cluster.share, 'first'), 'text of first');
    await cluster.start(STOCK);
    await cluster.nodes[0].addUser(ROOT);
    await cluster.startSmbd();
    domainSid = await net(cluster.nodes[0], 'getlocalsid');
    assert.match(domainSid, /S-1-5-21-/);
    await assertServedEverywhere(ROOT, 'share', 'first');
  });

  it('keeps its user and its SID on mainz', async () => {
    await restartAs(MAINZ);
    await assertServedEverywhere(ROOT, 'share', 'first');
  });

  it('serves on every node a user and a registry share that were added on one', async () => {
    await assertRefused(/NT_STATUS_LOGON_FAILURE/, { user: SECOND_USER });
    await assertRefused(/NT_STATUS_BAD_NETWORK_NAME/, { share: 'added' });
    const path = join(cluster.share, 'added');
    mkdirSync(path);
    writeFileSync(join(path, 'second'), 'text of second');
    await cluster.nodes[1].addUser(SECOND_USER);
    await net(cluster.nodes[2], 'conf', 'addshare', 'added', path);
    await assertAllIsKept();
  });

  it('keeps them through a restart of every node', async () => {
    await restartAs(MAINZ);
    await assertAllIsKept();
  });

  it('keeps them back on the stock ctdbd', async () => {
    await restartAs(STOCK);
    await assertAllIsKept();
  });
});
