import assert from 'node:assert/strict';
import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:https';
import { join } from 'node:path';
import { json, text as textOf } from 'node:stream/consumers';
import { describe, test } from 'node:test';
import { mainz } from '../cli/command.js';
import { code, text } from '../support/cluster.js';
import { daemon, founders, untilFormed, untilOrLogs } from '../support/daemons.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { MAINZ, SambaCluster } from '../support/samba.js';
import { waitFor } from '../support/wait.js';
import { TRANSPORTS, writeCertificate } from './transports.js';

const write = (path, content) => writeFileSync(path, content, { mode: 0o600 });

/** Sends SIGHUP, and gives what the node logs about it. */
async function reload(node) {
  const from = node.log.length;
  node.signal('SIGHUP');
  await untilOrLogs([node], 'the reload', () => /reload/.test(node.log.slice(from)));
  return node.log.slice(from);
}

/** The shards take new credentials a moment after the log has the line. */
const admitted = (node, options) => waitFor('admission', () => node.connect(options));
const refused = (node, options) =>
  waitFor('a refusal', () => assert.rejects(node.connect(options), code('UNAUTHORIZED')).then(() => true));

describe('SIGHUP', { skip: needs({ programs: ['openssl'] }), concurrency: 2 }, () => {
  for (const [transport, env] of Object.entries(TRANSPORTS)) {
    test(`reloads the certificate and the token, and keeps the clients, with ${transport}`, async (t) => {
      const folder = temporaryDirectory();
      const [cert, key, config] = ['cert', 'key', 'conf'].map((name) => join(folder, name));
      const configure = (lines) => write(config, `tls-cert = cert\ntls-key = key\n${lines}\n`);
      configure('client-token = first');
      writeCertificate(cert, key, -1);
      const checked = await mainz(['serve', '--check', '--config', config], { env: { MAINZ_SECRET: 's' } });
      assert.equal(checked.code, 0);
      assert.match(checked.stderr, /the certificate .* expired at/);
      const node = await daemon(t, { env, secret: 's', flags: ['--config', config, '--shards', '2'] });
      await node.start().logged(/the certificate .* expired at/);
      await node.logged(/Serving at/);
      const ask = (path, ca) =>
        new Promise((resolve, reject) => {
          const options = { ca, agent: false, headers: { authorization: 'Bearer s' } };
          get(`https://${node.gateway}${path}`, options, resolve).on('error', reject);
        });

      writeCertificate(cert, key, 5);
      const soon = readFileSync(cert);
      await reload(node);
      const client = await admitted(node, { ca: soon, secret: 'first' });
      const held = await (await client.attach('jobs')).fetchLocked('k', { leaseMs: 60_000 });
      assert.match((await client.status()).warnings.join(), /the certificate .* expires at/);

      write(key, 'half a key');
      configure('client-token = second');
      assert.match(await reload(node), /cannot reload, so nothing changes: .*is not a private key/);
      await admitted(node, { ca: soon, secret: 'first' });

      writeCertificate(cert, key, 90);
      const ca = readFileSync(cert);
      write(cert, Buffer.from(`\ufeff${ca}`, 'utf16le'));
      configure('client-token = second\nlease-ms = 5000');
      await reload(node);
      await node.logged(/a change of lease-ms takes a restart/);
      await admitted(node, { ca, secret: 'second' });
      await refused(node, { ca, secret: 'first' });
      // Whichever shard gets the connection.
      for (let i = 0; i < 8; i++) assert.deepEqual((await json(await ask('/v1/status', ca))).warnings, []);
      const expirySeconds = Date.parse(new X509Certificate(ca).validTo) / 1000;
      const metrics = await textOf(await ask('/metrics', ca));
      assert.match(metrics, new RegExp(`^mainz_certificate_expiry_timestamp_seconds ${expirySeconds}$`, 'm'));
      await held.storeUnlock('kept');
      assert.equal(await node.stop(), 0);
    });
  }

  test('the secret changes one node at a time, by SIGHUP or restart, and nothing is lost', async (t) => {
    const folders = [0, 1, 2].map(() => temporaryDirectory());
    const [secretOf, previousOf] = ['secret', 'previous'].map((name) => (i) => join(folders[i], name));
    const nodes = await founders(t, (i) => ({
      flags: ['--secret-file', secretOf(i), '--previous-secret-file', previousOf(i), '--lease-ms', '3000'],
      secret: 'old',
    }));
    for (const i of nodes.keys()) write(secretOf(i), 'old');
    await untilFormed(nodes.map((node) => node.start()));
    const dbs = await Promise.all(nodes.map((node) => node.attach('jobs')));
    await Promise.all(dbs.map((db, i) => db.store(`k${i}`, 'kept')));
    const held = await dbs[1].fetchLocked('held', { leaseMs: 60_000 });
    // A recovery makes new links between all the shards.
    const recover = async (secret) => {
      const clients = await Promise.all(nodes.map((node) => node.connect({ secret })));
      await clients[0].administer({ action: 'recover' });
      await untilFormed(nodes);
    };

    for (const [i, node] of nodes.entries()) {
      write(previousOf(i), 'old');
      write(secretOf(i), 'new');
      if (i === 0) await node.restart();
      else assert.match(await reload(node), /reloaded the secret, the previous secret/);
      await admitted(node, { secret: 'new' });
      await untilFormed(nodes);
      await recover('old');
    }
    for (const node of nodes) node.settings.secret = 'new';
    for (const [i, node] of nodes.entries()) {
      rmSync(previousOf(i));
      await reload(node);
      await refused(node, { secret: 'old' });
      await recover('new');
    }
    await held.storeUnlock('kept');
    for (const key of ['k0', 'k1', 'k2', 'held']) assert.equal(text(await dbs[2].fetch(key)), 'kept');
    assert.doesNotMatch(nodes.map(({ log }) => log).join(), /another secret|SSL/);
  });

  test('neither it nor SIGUSR1 harms a node that starts, or its helper', async (t) => {
    const scripts = temporaryDirectory();
    const [node, other] = await founders(t, { flags: ['--event-scripts', scripts] }, 2);
    // Should a debugger open, it takes no port that another program may have.
    node.start({ env: { NODE_OPTIONS: '--inspect-port=0' } });
    await node.logged(/cannot link to/);
    const helpers = readdirSync(`/proc/${node.pid}/task`)
      .flatMap((task) => readFileSync(`/proc/${node.pid}/task/${task}/children`, 'utf8').match(/\d+/g) ?? [])
      .filter((pid) => readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('addresses/helper-main.js'));
    assert.equal(helpers.length, 1);
    for (const signal of ['SIGUSR1', 'SIGHUP']) process.kill(Number(helpers[0]), signal);
    node.signal('SIGUSR1');
    assert.match(await reload(node), /no secret or certificate to reload/);
    await untilFormed([node, other.start()]);
    assert.doesNotMatch(node.log, /debugger|inspector/i);
  });
});

test('mainz ctdbd changes its secret by SIGHUP', { skip: needs({ programs: ['ctdb'], root: true }) }, async (t) => {
  const cluster = new SambaCluster({ hasClusterLock: false });
  t.after(() => cluster.close());
  const logOf = ({ base }) => readFileSync(join(base, 'daemon.log'), 'utf8');
  for (const { base } of cluster.nodes) write(join(base, 'mainz.secret'), 'old');
  await cluster.start(MAINZ);
  const change = async (node, previousSecret, message) => {
    write(join(node.base, 'mainz.secret'), 'new');
    write(join(node.base, 'mainz.previous-secret'), previousSecret);
    const pid = Number(await node.ctdb('getpid'));
    for (const signal of ['SIGUSR1', 'SIGHUP']) process.kill(pid, signal);
    await waitFor('the reload', () => logOf(node).includes(`"${message}"`));
  };
  const recover = async () => {
    await cluster.nodes[0].ctdb('recover');
    await cluster.healthy();
  };
  for (const node of cluster.nodes) {
    await change(node, 'old', 'reloaded the secret, the previous secret');
    if (node === cluster.nodes[0]) await recover();
  }
  await change(cluster.nodes[1], '', 'reloaded the secret');
  await recover();
  assert.doesNotMatch(cluster.nodes.map(logOf).join(), /broke|another secret|Debugger/);
});
