import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { startNode } from '../../dist/index.js';
import { code, node, settled, text } from '../support/cluster.js';
import { temporaryDirectory } from '../support/environment.js';
import { NodeProcess, processCluster } from '../support/node-process.js';
import { inBothWays } from '../support/ways.js';

const PERSISTENT = { persistent: true };
const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));

async function contentOf(db) {
  const entries = [];
  for await (const [key, value] of db.traverse()) entries.push([text(key), text(value)]);
  return Object.fromEntries(entries);
}

test('transactions', (t) =>
  inBothWays(t, async (t, { way, connections, nodes }) => {
    const dbs = await Promise.all(connections.map((connection) => connection.attach(way, PERSISTENT)));

    await t.test('are serialisable across nodes and through a recovery', async () => {
      const move = (db) =>
        db.transaction(async (tx) => {
          tx.store('from', String(Number(text(await tx.fetch('from')) ?? 0) - 1));
          tx.store('to', String(Number(text(await tx.fetch('to')) ?? 0) + 1));
        });
      await Promise.all([
        ...Array.from({ length: 30 }, (_, i) => move(dbs[i % 3])),
        nodes[0].administer({ action: 'recover' }),
      ]);
      for (const db of dbs) assert.deepEqual(await contentOf(db), { from: '-30', to: '30' });
    });

    await t.test('see their own changes, and leave nothing if they throw', async () => {
      const abandoned = dbs[0].transaction(async (tx) => {
        tx.delete('from');
        tx.store('new', 'value');
        assert.deepEqual([await tx.fetch('from'), await contentOf(tx)], [undefined, { to: '30', new: 'value' }]);
        assert.equal(await dbs[1].fetch('new'), undefined);
        throw new RangeError('never mind');
      });
      await assert.rejects(abandoned, RangeError);
      assert.deepEqual(await contentOf(dbs[2]), { from: '-30', to: '30' });
    });

    await t.test('take the largest record, and no more', async () => {
      const [key, value] = [Buffer.alloc(4096, 1), Buffer.alloc(2 ** 24, 'xy')];
      await dbs[1].store(key, value);
      for (const copy of await Promise.all(Array.from({ length: 5 }, () => dbs[2].fetch(key))))
        assert.ok(value.equals(copy));
      await assert.rejects(
        dbs[0].transaction((tx) => {
          tx.store(key, value);
          tx.store('more', '');
        }),
        code('TOO_LARGE'),
      );
      await dbs[0].delete(key);
    });
  }));

test('a stale, an empty and a damaged copy all give way to the newest', async (t) => {
  const nodes = await processCluster(t);
  const store = (i, value) =>
    nodes[i].run(async ({ node }, v) => (await node.attach('users', { persistent: true })).store('k', v), value);
  const fetch = (i) =>
    nodes[i].run(async ({ node, text }) => text(await (await node.attach('users', { persistent: true })).fetch('k')));
  const restart = (i) => {
    nodes[i] = new NodeProcess(t, nodes[i].options);
    return nodes[i].started;
  };
  await store(0, 'first');
  await nodes[0].kill();
  await store(1, 'second value');
  await Promise.all([nodes[1].kill(), nodes[2].kill()]);

  const folder = join(nodes[1].options.dataDir, 'persistent');
  const file = join(
    folder,
    readdirSync(folder).find((name) => name.endsWith('.mdb')),
  );
  const whole = readFileSync(file);
  for (const damaged of [
    Buffer.from(whole.toString('latin1').replaceAll('second', 'SECOND'), 'latin1'),
    whole.subarray(0, 8192),
    Buffer.alloc(whole.length, 7),
  ]) {
    writeFileSync(file, damaged);
    await assert.rejects(startNode(nodes[1].options), {
      ...code('INVALID'),
      message: /\.mdb is damaged .*move it away/,
    });
  }
  rmSync(file);

  // These two are a majority, but the only copy of the last commit is on the third.
  await Promise.all([restart(0), restart(1)]);
  await assert.rejects(fetch(0), { ...code('UNAVAILABLE'), message: /intact data directory/ });
  await restart(2);
  await settled(nodes);
  assert.deepEqual(await Promise.all([0, 1, 2].map(fetch)), Array(3).fill('second value'));
});

test('a commit that the disk refuses fails with its cause, and leaves no stray rejection', async () => {
  const program = `
    import { packFields } from ${JSON.stringify(import.meta.resolve('../../dist/api/operations.js'))};
    import { CopyFile } from ${JSON.stringify(import.meta.resolve('../../dist/workers/persistent/copy-file.js'))};
    const copy = new CopyFile(process.argv[1], 'big');
    const changes = packFields([Buffer.from('key'), Buffer.alloc(2 ** 21)]);
    await copy.fill(changes).catch((error) => console.log(error.message));`;
  const node = [process.execPath, '--input-type=module', '-e', program, join(temporaryDirectory(), 'copy')];
  const { stdout } = await promisify(execFile)('sh', ['-c', 'ulimit -f 1024 && exec "$@"', 'sh', ...node]);
  assert.match(stdout, /too large|Input\/output error/);
});

test('a persistent database needs a data directory', async (t) => {
  await assert.rejects((await node(t)).attach('users', PERSISTENT), { ...code('INVALID'), message: /need dataDir/ });
});

test('backup and restore', async (t) => {
  const folder = temporaryDirectory();
  const started = await node(t, { dataDir: folder, serve: '127.0.0.1:0' });
  const mainz = (...words) =>
    new Promise((resolve) =>
      execFile(process.execPath, [MAIN, ...words, '-g', started.gatewayAddress], (error, stdout, stderr) =>
        resolve({ failed: Boolean(error), stdout, stderr }),
      ),
    );
  const db = await started.attach('users', PERSISTENT);
  await db.transaction((tx) =>
    Array.from({ length: 3000 }, (_, i) => tx.store(`user ${i}`, String(i).repeat(i % 200))),
  );
  const saved = await contentOf(db);
  const path = join(folder, 'users.backup');
  assert.match(Object.values(await mainz('backup', 'users', path)).join(), /^false,3000 records saved.*\n,saved 1\n/);
  await db.transaction((tx) => {
    tx.delete('user 1');
    tx.store('user 2', 'changed');
    tx.store('intruder', '');
  });
  const changed = await contentOf(db);

  const whole = readFileSync(path);
  const flipped = Buffer.from(whole);
  flipped[whole.length - 50] ^= 1;
  for (const [bytes, complaint] of [
    [flipped, /is damaged/],
    [whole.subarray(0, -1), /ends too early/],
    ['mainz backup 2\n', /later version/],
    ['hello', /not a mainz backup/],
  ]) {
    writeFileSync(`${path}.bad`, bytes);
    const { failed, stderr } = await mainz('restore', 'users', `${path}.bad`);
    assert.ok(failed && complaint.test(stderr), stderr);
  }
  assert.deepEqual(await contentOf(db), changed);
  assert.match((await mainz('restore', 'users', path)).stdout, /^3000 records restored/);
  assert.deepEqual(await contentOf(db), saved);
});

test('the number of persistent databases is bounded', async (t) => {
  const started = await node(t, { dataDir: temporaryDirectory() });
  const create = async (_, i) => (await started.attach(`db ${i}`, PERSISTENT)).store('k', 'v');
  const outcomes = await Promise.allSettled(Array.from({ length: 130 }, create));
  assert.deepEqual(
    outcomes.flatMap(({ reason }) => reason?.code ?? []),
    ['FULL', 'FULL'],
  );
  await create(undefined, 0);
});
