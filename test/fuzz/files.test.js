import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { isIP } from 'node:net';
import { join } from 'node:path';
import { test } from 'node:test';
import { packFields } from '../../dist/api/operations.js';
import { encodeBackup, readBackup } from '../../dist/cli/backup/format.js';
import { readConfiguration } from '../../dist/net/samba/configuration.js';
import { DataDirectory } from '../../dist/workers/coordinator/data-directory.js';
import { CopyFile } from '../../dist/workers/persistent/copy-file.js';
import { readManifest } from '../../dist/workers/persistent/manifest.js';
import { node } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { fuzz } from './fuzz.js';

const FRACTION = 1 / 3;

/** Resolves with what `read` gives, or with undefined if it refuses in one line that names a file in `directory`. */
async function readOrRefuse(directory, read) {
  try {
    return await read();
  } catch (error) {
    if (error.name !== 'MainzError' || error.code !== 'INVALID') throw error;
    assert.ok(error.message.includes(directory), `no file is named in: ${error.message}`);
    return undefined;
  }
}

const encode = (mutator, text) => Buffer.from(...mutator.pick([[text], [text], [text], [`\ufeff${text}`, 'utf16le']]));

test("CTDB's configuration and public_addresses", async (t) => {
  const base = temporaryDirectory();
  // Without "nodes list", which can name a program to run.
  const files = {
    nodes: '10.0.0.1\n#10.0.0.2\nfd00::3\n',
    'ctdb.conf': `[logging]\n log level = NOTICE\n[cluster]\n node address = 10.0.0.1\n cluster lock = \\\n /shared/lock\n transport = tcp\n[database]\n tdb mutexes = no\n state database directory = ${base}\n`,
    'ctdb.tunables': '# A comment\nKeepaliveInterval=2\nKeepaliveLimit = 0x3\nMonitorInterval=010\n',
    public_addresses: '192.0.2.10/24 eth0,eth1\n# A comment\n2001:db8::10/64 eth0\n',
    'mainz.secret': 'open sesame\n',
  };
  const read = () => readConfiguration({ CTDB_TEST_MODE: 'yes', CTDB_BASE: base });
  for (const [name, text] of Object.entries(files)) writeFileSync(join(base, name), text, { mode: 0o600 });
  assert.equal(read().publicAddresses.length, 2);
  let acceptedCount = 0;
  await fuzz(t, { count: 500, fraction: FRACTION }, async (mutator) => {
    const name = mutator.pick(Object.keys(files));
    writeFileSync(join(base, name), mutator.bytes(encode(mutator, files[name])));
    const configuration = await readOrRefuse(base, read);
    writeFileSync(join(base, name), files[name]);
    if (configuration === undefined) return;
    acceptedCount++;
    const { nodes, publicAddresses, leaseMs, logLevel, tunables, secret } = configuration;
    for (const ip of [...nodes.filter(Boolean), ...publicAddresses.map(({ address }) => address)])
      assert.ok(isIP(ip), ip);
    for (const number of [leaseMs, logLevel, ...Object.values(tunables)])
      assert.ok(number >>> 0 === number, `${number}`);
    assert.match(secret, /^[^\ufffd\0]+$/);
  });
  assert.ok(acceptedCount > 0, 'no changed file was accepted');
});

test('a backup is read only if it is unchanged', async (t) => {
  const directory = temporaryDirectory();
  const path = join(directory, 'backup');
  const entries = [
    ['key', 'value'],
    ['', ''],
    ['long', 'v'.repeat(100)],
  ].map((entry) => entry.map((text) => Buffer.from(text)));
  const all = async (generator) => {
    const items = [];
    for await (const item of generator) items.push(item);
    return items;
  };
  const valid = Buffer.concat(await all(encodeBackup(entries)));
  await fuzz(t, { count: 300, fraction: FRACTION }, async (mutator) => {
    const bytes = mutator.chance(0.02) ? valid : mutator.bytes(valid);
    writeFileSync(path, bytes);
    assert.deepEqual(
      await readOrRefuse(directory, () => all(readBackup(path))),
      bytes.equals(valid) ? entries : undefined,
    );
  });
});

test("the data directory's node.json and manifest.json", async (t) => {
  const dataDir = temporaryDirectory();
  const started = await node(t, { dataDir, shards: 1 });
  await (await started.attach('users', { persistent: true })).store('k', 'v');
  await started.close();
  const directory = new DataDirectory(dataDir);
  t.after(() => directory.close());
  const files = [
    [join(dataDir, 'node.json'), () => directory.load()],
    [join(dataDir, 'persistent/manifest.json'), readManifest],
  ].map(([path, read]) => ({ path, read, valid: readFileSync(path) }));
  const outcomes = new Set();
  await fuzz(t, { count: 300, fraction: FRACTION }, async (mutator) => {
    const { path, read, valid } = mutator.pick(files);
    writeFileSync(path, mutator.chance(0.5) ? mutator.bytes(valid) : JSON.stringify(mutator.json(JSON.parse(valid))));
    const content = await readOrRefuse(dataDir, () => read(path));
    outcomes.add(content === undefined ? 'refused' : 'read');
  });
  assert.deepEqual([...outcomes].sort(), ['read', 'refused']);
});

test("a persistent database's file bears any list of fields from a peer", async () => {
  const copy = new CopyFile(join(temporaryDirectory(), 'copy.mdb'), 'users');
  const [key, value] = [Buffer.from('key'), Buffer.from('value')];
  const changes = packFields([undefined, value, Buffer.alloc(70_000), value, key, value, Buffer.from('odd')]);
  await copy.patch({ stamp: { generation: 1, sequence: 1, commits: [] }, spans: [] }, changes, false);
  copy.verify();
  assert.deepEqual(copy.read(key), value);
  await copy.close();
});
