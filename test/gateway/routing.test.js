import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { Access, openFileLocks, Share } from '../../dist/recipes/files/index.js';
import { balancer } from '../support/balancer.js';
import { cluster, freeAddresses, node, settled, text } from '../support/cluster.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';
import { FUNCTIONS } from '../support/ways.js';
import { client, isBusy, SERVE } from './support.js';

const ROUTE = { route: true };
/** Long enough that no stall of a busy machine ends a lease. */
const STEADY = { ...SERVE, leaseMs: 2000 };
const keysOf = (prefix, count = 60) => Array.from({ length: count }, (_, i) => `${prefix} ${i}`);

const increment = (db, key) => db.withLock(key, (record) => record.store(String(Number(text(record.value) ?? 0) + 1)));

async function migrationsOf(nodes) {
  const statuses = await Promise.all(nodes.map((each) => each.status()));
  return statuses.reduce((sum, { local }) => sum + local.migrationsIn, 0);
}

/** The MainzWarnings of this process, from now until the test ends. */
function warningsIn(t) {
  const messages = [];
  const listener = ({ name, message }) => name === 'MainzWarning' && messages.push(message);
  process.on('warning', listener);
  t.after(() => process.off('warning', listener));
  return messages;
}

test('routed clients', async (t) => {
  const options = [1, 2, 3].map((shards) => ({ ...STEADY, shards, functions: FUNCTIONS }));
  const { nodes, dbs } = await cluster(t, options);
  const routed = await Promise.all(nodes.map(({ gatewayAddress }) => client(t, gatewayAddress, ROUTE)));
  const cycleAll = (keys) => Promise.all(routed.flatMap(({ db }) => keys.map((key) => increment(db, key))));

  await t.test('move no record, from one address each', async () => {
    // On a busy machine, the first calls may stop waiting for a home that is being dialled.
    let round = 0;
    await waitFor('a round without a migration', async () => {
      const before = await migrationsOf(nodes);
      await cycleAll(keysOf(`warm ${round++}`));
      return (await migrationsOf(nodes)) === before;
    });
    const keys = keysOf('counter', 300);
    const before = await migrationsOf(nodes);
    await cycleAll(keys);
    await cycleAll(keys);
    assert.equal(await migrationsOf(nodes), before);
    assert.deepEqual(await Promise.all(keys.map(async (key) => text(await dbs[0].fetch(key)))), Array(300).fill('6'));
  });

  await t.test('share locks with plain clients and embedded nodes', async () => {
    const plain = await client(t, nodes[1].gatewayAddress);
    const all = [routed[0].db, routed[2].db, plain.db, dbs[2]];
    const keys = keysOf('shared', 12);
    await Promise.all(all.flatMap((db) => keys.flatMap((key) => [1, 2, 3].map(() => increment(db, key)))));
    for (const key of keys) assert.equal(text(await routed[1].db.fetch(key)), '12');
    await routed[0].db.withLock('held', async () => assert.equal(await isBusy(plain.db, 'held'), true));
  });

  await t.test('hear of oplock breaks, wherever their holder locks would be at home', async () => {
    const mode = { access: Access.readData | Access.writeData, share: Share.all };
    for (let ino = 1; ino <= 8; ino++) {
      const [first, second] = await Promise.all([0, 1].map((i) => openFileLocks(routed[i].connection)));
      let breakCount = 0;
      await first.open({ dev: 1, ino }, { ...mode, oplock: 'batch', onBreak: () => breakCount++ });
      await second.open({ dev: 1, ino }, mode);
      assert.equal(breakCount, 1);
      await Promise.all([first.close(), second.close()]);
    }
  });

  await t.test('keep the calls on a key in order while a home leaves and returns', async () => {
    const { db } = await client(t, nodes[0].gatewayAddress, ROUTE);
    const keys = keysOf('ordered', 24);
    let isDone = false;
    const writers = keys.map(async (key) => {
      for (let value = 0; !isDone; value += 3) {
        await Promise.all([1, 2, 3].map((step) => db.store(key, String(value + step))));
        assert.equal(text(await db.fetch(key)), String(value + 3));
      }
    });
    const changes = (async () => {
      for (const action of ['stop', 'continue']) await nodes[0].administer({ action, node: 1 });
      await settled(nodes);
    })().finally(() => {
      isDone = true;
    });
    await Promise.all([changes, ...writers]);
  });

  await t.test('go on at a learnt address when the given one has gone', async () => {
    await nodes[0].close();
    for (const key of keysOf('counter', 20)) assert.equal(await routed[0].db.call(key, 'add', '1').then(text), '7');
    assert.notEqual((await routed[0].connection.status()).self, 0);
  });
});

test('a bad advertised address costs speed only, and is reported once', async (t) => {
  const stranger = await node(t, SERVE);
  const [closed] = await freeAddresses(1);
  const silent = await balancer(t, () => undefined);
  const advertised = [silent.address, closed, stranger.gatewayAddress];
  const { nodes, dbs } = await cluster(
    t,
    advertised.map((advertiseGateway) => ({ ...STEADY, advertiseGateway })),
  );
  const warnings = warningsIn(t);
  const keys = keysOf('key');

  const plain = await client(t, nodes[1].gatewayAddress);
  await Promise.all(keys.map((key) => increment(plain.db, key)));
  assert.equal(silent.acceptedCount, 0, 'without route, only the given address is dialled');

  const { db } = await client(t, nodes[1].gatewayAddress, ROUTE);
  const { db: other } = await client(t, nodes[0].gatewayAddress);
  await Promise.all(keys.map((key) => increment(db, key)));
  await waitFor('a second try of the silent address', async () => {
    await Promise.all(keys.map((key) => db.fetch(key)));
    return silent.acceptedCount >= 2;
  });
  assert.deepEqual(await Promise.all(keys.map(async (key) => text(await other.fetch(key)))), Array(60).fill('2'));
  assert.equal(text(await dbs[2].fetch(keys[0])), '2');
  assert.equal((await stranger.status()).local.entries, 0, 'the other cluster has had no call');
  const about = (address) => warnings.filter((message) => message.includes(address));
  assert.match(about(silent.address).join('|'), /^[^|]*no answer$/);
  assert.match(about(stranger.gatewayAddress).join('|'), /^[^|]*another cluster$/);
  assert.deepEqual(about(closed), [], 'its own node needs no second connection');
});

test('a home whose certificate does not match is skipped', { skip: needs({ programs: ['openssl'] }) }, async (t) => {
  const cwd = temporaryDirectory();
  const request =
    'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem -subj /CN=db';
  execFileSync('openssl', [...request.split(' '), '-addext', 'subjectAltName=IP:127.0.0.1'], { cwd, stdio: 'pipe' });
  const tls = { ...STEADY, tlsCert: join(cwd, 'cert.pem'), tlsKey: join(cwd, 'key.pem') };
  const { nodes } = await cluster(t, [tls, { ...tls, serve: '127.0.0.2:0' }]);
  const warnings = warningsIn(t);
  const { db } = await client(t, nodes[0].gatewayAddress, { ...ROUTE, ca: readFileSync(tls.tlsCert) });
  const keys = keysOf('key');
  await Promise.all(keys.map((key) => increment(db, key)));
  await waitFor('a warning', () => warnings.length > 0);
  assert.match(warnings.join('|'), /^[^|]*wss:\/\/127\.0\.0\.2:\d+: Hostname\/IP does not match[^|]*$/);
  assert.equal(text(await db.fetch(keys[0])), '1');
});
