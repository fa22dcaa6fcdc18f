import assert from 'node:assert/strict';
import { once } from 'node:events';
import { chmodSync, readdirSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { derivePeerKey, encryptAsDialler } from '../../dist/net/peers/encryption.js';
import { decodePreamble, encodePreamble } from '../../dist/net/peers/preamble.js';
import { mainz } from '../cli/command.js';
import { code, freeAddresses, node, settled, text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';
import { dial, tappedPair } from './tap.js';

const SECRET = 'open sesame';
const VALUE = 'a value that nobody on the wire may read';
const isShardLink = ({ sent }) => sent.length > 0 && decodePreamble(sent[0]).shard !== undefined;

/** Stores on each node and reads on the other. Returns all that has crossed the wire. */
async function exchange(sides) {
  for (const [writer, reader] of [sides, sides.toReversed()]) {
    await (await writer.node.attach('test')).store('k', VALUE);
    assert.equal(await (await reader.node.attach('test')).withLock('k', (record) => text(record.value)), VALUE);
  }
  return Buffer.concat(sides.flatMap(({ relay }) => relay.links.flatMap((link) => [...link.sent, ...link.answered])));
}

/** Resolves once the node has answered the preamble. */
async function welcomed(address, preamble) {
  const socket = dial(address);
  socket.write(preamble);
  await Promise.race([once(socket, 'data'), socket.ended]);
  assert.equal(socket.received.length, 1, 'the node gives no welcome');
  return socket;
}

async function tryWrongSecret(address, preamble) {
  const socket = (await welcomed(address, preamble)).removeAllListeners('data').pause();
  await assert.rejects(encryptAsDialler(socket, derivePeerKey('a guess'), preamble), { code: /^ERR_SSL/ });
  socket.destroy();
}

/** Plays a dialler's side again. The node must end the connection over it, and not because its time is up. */
async function tryReplay(address, [preamble, clientHello, ...rest]) {
  const socket = await welcomed(address, preamble);
  socket.write(clientHello);
  await waitFor("the node's half of the handshake", () => socket.received.length > 1);
  socket.write(Buffer.concat(rest));
  await socket.ended;
  const records = [];
  for (
    let bytes = Buffer.concat(socket.received.slice(1));
    bytes.length > 0;
    bytes = bytes.subarray(5 + records.at(-1))
  )
    records.push(bytes.readUInt16BE(3));
  // ServerHello, ChangeCipherSpec, EncryptedExtensions and Finished; then an alert, which has 19 bytes once encrypted.
  assert.deepEqual(records.slice(4), [19]);
}

test('without a secret, the wire shows a stored value', async (t) => {
  assert.ok((await exchange(await tappedPair(t, {}))).includes(VALUE));
});

test('with a secret', async (t) => {
  const sides = await tappedPair(t, { secret: SECRET, leaseMs: 2000 });
  const nodes = sides.map((side) => side.node);
  const { listen, relay } = sides[1];

  await t.test('the wire shows neither a stored value, nor the secret, nor a heartbeat', async () => {
    const wire = await exchange(sides);
    for (const word of [VALUE, SECRET, 'incarnation']) assert.ok(!wire.includes(word), word);
  });

  await t.test('a control link is refused with a wrong secret, and as a replay', async () => {
    const { generation } = await settled(nodes);
    const { sent } = relay.links.findLast((link) => !isShardLink(link) && link.sent.length > 3);
    await tryWrongSecret(listen, sent[0]);
    await tryReplay(listen, sent);
    assert.equal((await settled(nodes)).generation, generation);
  });

  await t.test('so is a shard link, even in the place of the real one, which then opens', async () => {
    const before = (await settled(nodes)).generation;
    // The real link's whole handshake is recorded, but its last flight is held back, so the node still waits for it.
    const held = new Promise((resolve) => {
      relay.intercept = (link) => {
        if (!isShardLink(link) || link.sent.length < 3) return;
        if (decodePreamble(link.sent[0]).shard.generation <= before) return;
        relay.intercept = undefined;
        return new Promise((release) => resolve({ link, release }));
      };
    });
    const recovering = nodes[0].administer({ action: 'recover' });
    const { link, release } = await held;
    await tryWrongSecret(listen, link.sent[0])
      .then(() => tryReplay(listen, link.sent))
      .finally(release);
    await recovering;
    assert.equal((await settled(nodes)).generation, decodePreamble(link.sent[0]).shard.generation);
    await exchange(sides);
  });

  await t.test('a changed byte ends its link, and nothing is lost', async () => {
    const link = relay.links.findLast(isShardLink);
    relay.intercept = (from, chunk) => {
      if (from !== link) return;
      relay.intercept = undefined;
      return Buffer.concat([chunk.subarray(0, -1), Buffer.of(chunk.at(-1) ^ 1)]);
    };
    await link.far.ended;
    assert.equal(await (await nodes[1].attach('test')).withLock('k', (record) => text(record.value)), VALUE);
  });
});

test('only so many strangers can wait in a handshake, and a real node still gets in', async (t) => {
  const [listen, other] = await freeAddresses(2);
  const first = await node(t, { listen, secret: SECRET, shards: 1, leaseMs: 2000 });
  const strangers = [];
  t.after(() => strangers.forEach((socket) => socket.destroy()));
  while (strangers.length < 300)
    strangers.push(...(await Promise.all(Array.from({ length: 20 }, () => welcomed(listen, encodePreamble(true))))));
  // One more exchange, so that the closes that came before it have arrived.
  strangers.push(await welcomed(listen, encodePreamble(true)));
  assert.ok(strangers.filter((socket) => !socket.readableEnded && !socket.destroyed).length <= 257);
  await settled([first, await node(t, { listen: other, join: [listen], secret: SECRET, shards: 1, leaseMs: 2000 })]);
});

test('a hello above 16 KiB is refused, though it is well formed', async (t) => {
  const [listen] = await freeAddresses(1);
  await node(t, { listen, shards: 1 });
  const hello = { name: 'new', incarnation: '1', address: listen, cluster: null, arbiter: 'a majority' };
  const isAnswered = async (paddingBytes) => {
    const socket = await welcomed(listen, encodePreamble(false));
    socket.end(`${JSON.stringify({ ...hello, padding: 'x'.repeat(paddingBytes) })}\n`);
    await socket.ended;
    return socket.received.length > 1;
  };
  assert.deepEqual([await isAnswered(16_000), await isAnswered(17_000)], [true, false]);
});

test("data files and backups are private whatever the umask, and no database's name leads out", async (t) => {
  const mask = process.umask(0);
  t.after(() => process.umask(mask));
  const root = temporaryDirectory();
  chmodSync(root, 0o777);
  const started = await node(t, { dataDir: join(root, 'data'), serve: '127.0.0.1:0', shards: 1 });
  for (const name of ['../out', '../../out', join(root, 'out'), '..', '.', '..\\out', 'a\0b', ''])
    await assert.rejects(started.attach(name, { persistent: true }), code('INVALID'));
  const names = ['users', '..%2f..%2fout', '...', '\u2025\uff0fout', '~', 'manifest.json'];
  for (const name of names) await (await started.attach(name, { persistent: true })).store('k', name);
  const backup = await mainz(['backup', '-g', started.gatewayAddress, 'users', join(root, 'users.backup')]);
  assert.equal(backup.code, 0, backup.stderr);

  const paths = readdirSync(root, { recursive: true });
  assert.equal(paths.filter((path) => path.endsWith('.mdb')).length, names.length);
  for (const path of paths) {
    assert.match(
      path,
      /^(users\.backup|data(\/\w+\.json(\.new)?|\/persistent(\/(manifest(\.behind)?|notes)\.json(\.new)?|\/reserve|\/[\da-f]{32}\.mdb(-lock)?)?)?)$/,
    );
    const status = statSync(join(root, path));
    assert.equal((status.mode & 0o777).toString(8), status.isDirectory() ? '700' : '600', path);
  }
});
