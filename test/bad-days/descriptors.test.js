import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { createConnection } from 'node:net';
import { join } from 'node:path';
import { describe, test } from 'node:test';
import { connect as connectTls } from 'node:tls';
import { text } from '../support/cluster.js';
import { daemon, daemonCluster, untilFormed, untilOrLogs } from '../support/daemons.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { TRANSPORTS, writeCertificate } from './transports.js';

const LIMIT = 256;
/** A lease that the test's own load cannot cost. */
const flags = ['--lease-ms', '3000'];

const setLimit = (node, limit) => execFileSync('prlimit', [`--pid=${node.pid}`, `--nofile=${limit}:`]);
const freeCount = (node, limit) => limit - readdirSync(`/proc/${node.pid}/fd`).filter((fd) => fd < limit).length;

/** Opens connections that send no request. Resolves once each is open or has failed. */
function openIdle(t, address, count, ca) {
  const [host, port] = address.split(':');
  const open = () =>
    new Promise((resolve) => {
      const socket = ca ? connectTls({ host, port, ca }, resolve) : createConnection({ host, port }, resolve);
      socket.on('error', resolve).on('close', resolve).resume();
      t.after(() => socket.destroy());
    });
  return Promise.all(Array.from({ length: count }, open));
}

async function connectUntilRefused(node, options) {
  for (let count = 0; count < LIMIT; count++) {
    const refusal = await node.connect(options).then(
      () => undefined,
      (error) => error,
    );
    if (refusal !== undefined) return { count, refusal };
  }
  assert.fail('no client was refused');
}

describe('descriptors', { skip: needs({ programs: ['prlimit', 'openssl'] }), concurrency: 2 }, () => {
  for (const [transport, env] of Object.entries(TRANSPORTS)) {
    test(`clients, idle connections and strangers leave the node its reserve, with ${transport}`, async (t) => {
      const nodes = await daemonCluster(t, { env, flags }, 2);
      const [node, other] = nodes;
      const client = await node.connect();
      const db = await client.attach('jobs');
      await db.store('k', 'v');
      const held = await db.fetchLocked('held', { leaseMs: 60_000 });
      const recover = async () => {
        const { code, stderr } = await other.run(['recover']);
        assert.equal(code, 0, stderr);
        await untilFormed(nodes);
      };

      setLimit(node, LIMIT);
      const { count, refusal } = await connectUntilRefused(node);
      assert.ok(count > LIMIT / 2, `only ${count} clients got in`);
      assert.equal(refusal.code, 'FULL');
      assert.match(refusal.message, /limit of 256 descriptors/);
      // A connection that has timed out meanwhile may have left a place.
      await untilOrLogs([node], 'mainz lock to be refused', async () => {
        await connectUntilRefused(node);
        return (await node.run(['lock', 'k', '--', 'true'])).code === 65;
      });

      await Promise.all([openIdle(t, node.gateway, 100), openIdle(t, node.address, 100)]);
      await recover();
      await untilOrLogs([node], 'the reserve', () => freeCount(node, LIMIT) >= LIMIT / 8 + 2);
      const users = await client.attach('users', { persistent: true });
      await users.transaction(async (tx) => tx.store('ann', '1'));
      assert.equal(await node.isReady(), true);
      assert.equal((await node.run(['status'])).code, 0);
      assert.equal((await node.run(['backup', 'users', join(temporaryDirectory(), 'backup')])).code, 0);

      // Below what is in use, so that clients have to go.
      setLimit(node, LIMIT / 2);
      await recover();
      await node.logged(/dropped \d+ clients/);
      assert.equal(held.signal.aborted, false);
      assert.equal(text(await (await other.attach('jobs')).fetch('k')), 'v');
      assert.doesNotMatch(node.log + other.log, /banned/);
    });

    test(`idle connections give way to administration under TLS, with ${transport}`, async (t) => {
      const [cert, key] = ['cert', 'key'].map((name) => join(temporaryDirectory(), name));
      writeCertificate(cert, key, 90);
      const node = await daemon(t, {
        env,
        flags: ['--tls-cert', cert, '--tls-key', key],
        prefix: ['prlimit', `--nofile=${LIMIT}`],
      });
      await node.start().logged(/Serving at/);
      assert.match(node.log, /the limit of 256 descriptors leaves room for about \d+ of 10000 clients/);
      for (const ca of [readFileSync(cert), undefined]) {
        await openIdle(t, node.gateway, LIMIT + 20, ca);
        // Well before idle connections time out.
        await untilOrLogs([node], 'the reserve', () => freeCount(node, LIMIT) >= 24, 4000);
        const { code, stderr } = await node.run(['status', '--ca', cert]);
        assert.equal(code, 0, stderr);
      }
    });
  }

  test('administration gets in beyond clientsMax', async (t) => {
    const node = await daemon(t, { flags: ['--clients-max', '2'] });
    await node.start().untilReady();
    assert.equal((await connectUntilRefused(node)).count, 2);
    assert.equal((await node.run(['status'])).code, 0);
  });
});
