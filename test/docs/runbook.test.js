// Runs the runbook's commands, as they stand on the page, against clusters in the state that each section describes.
import assert from 'node:assert/strict';
import { randomBytes, X509Certificate } from 'node:crypto';
import { appendFileSync, copyFileSync, existsSync, readdirSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { ROOT, succeed } from '../cli/command.js';
import { build, needsHistory, RELEASES, today } from '../compatibility/releases.js';
import { text } from '../support/cluster.js';
import { untilFormed, untilOrLogs } from '../support/daemons.js';
import { needsSlowDisk, needsSmallDisk, SlowDisk, SmallDisk } from '../support/disks.js';
import { needs } from '../support/environment.js';
import { fencedBlocks } from './blocks.js';
import { installHosts } from './hosts.js';

const SECRET = 'the secret with which the cluster was founded';
const PLAIN_DISKS = [undefined, undefined, undefined];
const runbook = fencedBlocks(join(ROOT, 'docs/how-to/runbook.md'));
const blocks = [...runbook, ...fencedBlocks(join(ROOT, 'docs/how-to/deploy.md'))];
const block = (tag) => blocks.find(({ tags }) => tags.includes(tag)).code;

/** Gives what the step printed. */
async function step(host, name) {
  const { code, stdout, stderr } = await host.shell(block('step=shell') + block(`step=${name}`)).ended;
  assert.equal(code, 0, `${name}:\n${stdout}${stderr}\n${host.node.log.slice(-2000)}`);
  return stdout + stderr;
}

const statusOn = (host) => host.shell(`${block('step=shell')}mainz status`).ended;

/** Waits until the output has the page's words. An ellipsis stands for anything. */
function seen(name, host, output) {
  const parts = block(`seen=${name}`).trim().split('…');
  const pattern = new RegExp(parts.map((part) => part.replace(/[^\w ]/g, '\\$&')).join('.+'));
  return untilOrLogs([host.node], `${pattern}`, async () => pattern.test(await output()));
}

const seenInStatus = (name, host) => seen(name, host, async () => (await statusOn(host)).stdout);
const nodesOf = (hosts) => hosts.map(({ node }) => node);
const usersOn = ({ node }) => node.attach('users', { persistent: true });
const fenceOn = async ({ node }) => (await node.attach('locks')).withLock('key', ({ fence }) => fence);

/** A cluster that was founded as the manual says, with one persistent record. */
async function foundCluster(t, disks = PLAIN_DISKS, release = today) {
  const hosts = await installHosts(t, release, SECRET, disks);
  await Promise.all(hosts.map((host) => step(host, 'found')));
  await untilFormed(nodesOf(hosts));
  await (await usersOn(hosts[0])).store('admin', 'precious');
  return hosts;
}

async function expectWhole(hosts) {
  await untilFormed(nodesOf(hosts));
  await step(hosts[0], 'wait');
  for (const host of hosts) assert.equal(text(await (await usersOn(host)).fetch('admin')), 'precious');
}

async function timeMs(action) {
  const startMs = performance.now();
  await action();
  return performance.now() - startMs;
}

test('every block of the runbook is used here', () => {
  const source = readFileSync(new URL(import.meta.url), 'utf8');
  for (const { tags, line } of runbook) {
    const [, kind, name] = /^(step|seen)=(.+)$/.exec(tags[0]) ?? assert.fail(`the block at line ${line} has no name`);
    assert.match(source, new RegExp(`${kind}\\w*\\(.*'${name}'|'${kind}=${name}'`));
  }
});

describe('the runbook', { concurrency: 2, skip: needs({ programs: ['curl', 'openssl'] }) }, () => {
  test('a slow disk, and a hung one that is replaced', { skip: needsSlowDisk() }, async (t) => {
    const disk = new SlowDisk();
    const hosts = await foundCluster(t, [undefined, undefined, disk]);
    const users = await usersOn(hosts[0]);
    const commit = () => users.store('count', 'one more');

    disk.slow(1000);
    assert.ok((await timeMs(commit)) >= 1000);
    assert.ok(Number(/copied, ([\d.]+) s/.exec(await step(hosts[2], 'time-disk'))[1]) >= 1);
    await step(hosts[0], 'take-out');
    assert.ok(Math.min(await timeMs(commit), await timeMs(commit)) < 1000);
    disk.heal();
    await step(hosts[0], 'bring-back');
    await expectWhole(hosts);

    disk.hang();
    await Promise.all([commit(), seenInStatus('hung', hosts[0])]);
    await step(hosts[0], 'rest-serves');
    await step(hosts[2], 'stop');
    disk.heal();
    hosts[2].node.wipe();
    await step(hosts[2], 'start');
    await expectWhole(hosts);
  });

  test('a lost majority, whose hosts come back with empty disks, and then do not', async (t) => {
    const hosts = await foundCluster(t);
    const [survivor, former, renewed] = hosts;
    await Promise.all([former.losePower(), renewed.losePower()]);
    await seenInStatus('no-majority', survivor);
    await assert.rejects(step(survivor, 'rest-serves'));
    await step(survivor, 'save');
    for (const { node } of [former, renewed]) node.wipe();
    // The permission for the first start is gone, so two nodes with new disks found nothing.
    await Promise.all([former, renewed].map((host) => step(host, 'start-all')));
    for (const { node } of [former, renewed])
      await untilOrLogs([node], 'the wait', async () => /--no-founding/.test((await node.status()).reason));
    await step(survivor, 'start-all');
    await seen('may-be-lost', survivor, () => survivor.journal);
    await expectWhole(hosts);

    const fence = await fenceOn(former);
    await Promise.all([former.losePower(), renewed.losePower()]);
    await step(survivor, 'save');
    const refounding = survivor.shell(block('step=shell') + block('step=refound'));
    await refounding.printed(/Serving at/);
    refounding.signalGroup('SIGINT');
    await refounding.ended;
    await step(survivor, 'start');
    await assert.rejects(step(former, 'start'));
    await seen('replaced', former, () => former.journal);
    assert.equal(former.isActive, false);
    renewed.node.wipe();
    for (const host of [former, renewed]) await step(host, 'join');
    const [aside] = readdirSync(former.path('var/backups'));
    assert.ok(existsSync(former.path(`var/backups/${aside}/node.json`)));
    await expectWhole(hosts);
    await untilOrLogs(nodesOf(hosts), 'three voters', async () =>
      (await survivor.node.status()).nodes.every(({ voter }) => voter),
    );
    assert.ok((await fenceOn(former)) > fence);

    await (await usersOn(survivor)).store('admin', 'wrong');
    await step(survivor, 'restore');
    await expectWhole(hosts);
  });

  test('a full disk', { skip: needsSmallDisk() }, async (t) => {
    const disk = await SmallDisk.create(16 << 20);
    const hosts = await foundCluster(t, [undefined, disk, undefined]);
    const users = await usersOn(hosts[0]);
    const keys = [];
    const storeMore = () =>
      users.store(`key ${keys.length}`, randomBytes(500_000)).then(() => keys.push(`key ${keys.length}`));
    const fillUp = async () => {
      while (keys.length < 100) await storeMore();
    };
    const refusal = await fillUp().catch((error) => error);
    assert.equal(refusal?.code, 'FULL');
    await seen('full', hosts[1], () => refusal.message);
    assert.match(await step(hosts[1], 'room'), /^Disk .* free.*"users"[^]*\.mdb/);
    await step(hosts[1], 'backup');

    disk.resize(24 << 20);
    await untilOrLogs(nodesOf(hosts), 'a commit', storeMore);
    for (const key of keys) await users.delete(key);
    const { freeBytes } = disk;
    await step(hosts[1], 'shrink');
    await expectWhole(hosts);
    assert.ok(disk.freeBytes > freeBytes + (10 << 20));
  });

  test('a new secret; then the unit restarts a node that was killed, and not one that was removed', async (t) => {
    const hosts = await foundCluster(t);
    const { generation } = await untilFormed(nodesOf(hosts));
    const held = await (await hosts[1].node.attach('locks')).fetchLocked('key');
    const reloaded = (host, pattern) =>
      untilOrLogs([host.node], `${pattern}`, async () => pattern.test(await step(host, 'reloaded')));
    await step(hosts[0], 'new-secret');
    const secret = readFileSync(hosts[0].path('root/new-secret'), 'utf8').trim();
    for (const host of hosts.slice(1)) copyFileSync(hosts[0].path('root/new-secret'), host.path('root/new-secret'));
    for (const host of hosts) {
      await step(host, 'add-secret');
      await reloaded(host, /reloaded the secret, the previous secret"/);
      assert.equal((await untilFormed(nodesOf(hosts))).generation, generation);
    }
    for (const host of hosts) {
      host.node.settings.secret = secret;
      await step(host, 'drop-secret');
      await reloaded(host, /reloaded the secret"/);
    }
    assert.equal((await hosts[0].node.run(['status', '--secret', SECRET])).code, 77);
    await held.storeUnlock('held throughout');

    await hosts[2].node.kill();
    await expectWhole(hosts);
    assert.equal((await hosts[0].node.run(['remove', '2'])).code, 0);
    assert.deepEqual([await hosts[2].node.exited(), hosts[2].isActive], [0, false]);
    await assert.rejects(step(hosts[2], 'start'), /removed/);
    assert.equal(hosts[2].isActive, false);
  });

  test('a new certificate', async (t) => {
    const [host] = await installHosts(t, today, SECRET, [undefined]);
    host.env.MAINZ_CA = host.path('root/trusted.pem');
    const issue = async (prefix, days) => {
      const [cert, key] = ['cert', 'key'].map((name) => host.path(`${prefix}${name}.pem`));
      const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=${days} -days ${days}`;
      await succeed('openssl', [
        ...request.split(' '),
        '-addext',
        'subjectAltName=IP:127.0.0.1',
        '-keyout',
        key,
        '-out',
        cert,
      ]);
      appendFileSync(host.env.MAINZ_CA, readFileSync(cert));
      return new X509Certificate(readFileSync(cert)).validTo;
    };
    const [oldEnd, newEnd] = [await issue('etc/mainz/', 3), await issue('root/new-', 90)];
    appendFileSync(host.path('etc/mainz/mainz.conf'), 'tls-cert = cert.pem\ntls-key = key.pem\n');
    await step(host, 'found');
    await step(host, 'wait');
    await seenInStatus('expires', host);
    assert.equal(await step(host, 'expiry'), `notAfter=${oldEnd}\n`);
    const { pid } = host.node;
    await step(host, 'certificate');
    await untilOrLogs([host.node], 'the new date', async () => (await step(host, 'expiry')) === `notAfter=${newEnd}\n`);
    assert.doesNotMatch(await step(host, 'wait'), /Warning/);
    assert.equal(host.node.pid, pid);
  });

  test('an upgrade from the first release', { skip: needsHistory(RELEASES[0]) }, async (t) => {
    const first = await build(RELEASES[0]);
    const hosts = await foundCluster(t, PLAIN_DISKS, first);
    const install = (host, { folder }) => {
      rmSync(host.path('root/mainz.tgz'), { force: true });
      symlinkSync(folder, host.path('root/mainz.tgz'));
      return step(host, 'upgrade');
    };
    await (await hosts[0].node.attach('locks')).store('volatile', 'handed on');
    await step(hosts[0], 'backup');
    for (const host of hosts) assert.match(await install(host, today), /protocol 1\.0/);
    await untilOrLogs(nodesOf(hosts), 'the new protocol', () => step(hosts[0], 'protocol'));
    await expectWhole(hosts);
    assert.equal(text(await (await hosts[0].node.attach('locks')).fetch('volatile')), 'handed on');
    await assert.rejects(install(hosts[2], first));
    await seen('too-old', hosts[2], () => hosts[2].journal);
  });
});
