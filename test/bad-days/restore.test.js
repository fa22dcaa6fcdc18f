import assert from 'node:assert/strict';
import { createWriteStream, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { test } from 'node:test';
import { encodeBackup } from '../../dist/cli/backup/format.js';
import { launch, MAIN } from '../cli/command.js';
import { text } from '../support/cluster.js';
import { daemonCluster, untilFormed, untilOrLogs } from '../support/daemons.js';
import { temporaryDirectory } from '../support/environment.js';

const PERSISTENT = { persistent: true };
const RECORDS = 160;

/** 40 MB, in which every value, and one key, show which backup it is. */
async function backupOf(mark) {
  const path = join(temporaryDirectory(), mark);
  const keys = [...Array.from({ length: RECORDS - 1 }, (_, i) => `${i}`.padStart(3)), `only ${mark}`];
  await pipeline(
    encodeBackup(keys.map((key) => [Buffer.from(key), Buffer.alloc(250_000, mark)])),
    createWriteStream(path),
  );
  return path;
}

async function marksIn(db) {
  const marks = [];
  for await (const [, value] of db.traverse()) marks.push(text(value.subarray(0, 1)));
  return `${marks.length} ${[...new Set(marks)]}`;
}

function listing(folder) {
  return readdirSync(folder, { recursive: true }).map((file) => [file, statSync(join(folder, file)).mtimeMs]);
}

test('backups and restores of a large database', async (t) => {
  const [nodes, a, b] = await Promise.all([daemonCluster(t), backupOf('a'), backupOf('b')]);
  const db = await nodes[1].attach('data', PERSISTENT);
  const draftsOn = ({ dataDir }) => readdirSync(join(dataDir, 'persistent')).filter((file) => /mdb.*\.new$/.test(file));
  const draftBytes = (node) =>
    statSync(join(node.dataDir, 'persistent', draftsOn(node)[0] ?? 'none'), { throwIfNoEntry: false })?.size;
  /** Resolves with the command, frozen with a part of the backup on the nodes. */
  const restorePartly = async (path) => {
    const command = launch(process.execPath, [MAIN, 'restore', 'data', path, '-g', nodes[0].gateway]);
    await untilOrLogs(nodes, 'a draft', () => draftBytes(nodes[1]) > 2 ** 21);
    return command;
  };
  assert.match((await nodes[0].run(['restore', 'data', a])).stdout, /^160 records restored/);

  await t.test('a restore whose command is killed changes nothing, and leaves nothing', async () => {
    const command = await restorePartly(b);
    command.child.kill('SIGKILL');
    await command.ended;
    assert.equal(await marksIn(db), '160 a');
    await db.delete('none');
    await untilOrLogs(nodes, 'the drafts to go', () => nodes.flatMap(draftsOn).length === 0);
  });

  await t.test('a restore outlasts a node, and no reader sees a mix', async () => {
    const traversal = db.traverse();
    await traversal.next();
    const command = await restorePartly(b);
    await nodes[2].kill();
    const { code, stderr } = await command.ended;
    assert.equal(code, 0, stderr);
    await assert.rejects(traversal.next(), { code: 'CONDITION_FAILED', message: /restored during the traversal/ });
    nodes[2].start();
    await untilFormed(nodes);
    for (const node of nodes) assert.equal(await marksIn(await node.attach('data', PERSISTENT)), '160 b');
    assert.deepEqual(nodes.flatMap(draftsOn), []);
  });

  await t.test("a stopped node's directory gives a backup, and stays as it is", async () => {
    const { dataDir } = nodes[2];
    const path = join(temporaryDirectory(), 'backup');
    const backUp = (name) => nodes[2].run(['backup', name, path, '--data-dir', dataDir]);
    const assertRefused = async (name, complaint) => {
      const { code, stderr } = await backUp(name);
      assert.equal(code, 64);
      assert.match(stderr, complaint);
    };
    await assertRefused('data', /in use by a running node/);
    await Promise.all(nodes.map((node) => node.kill()));
    const before = listing(dataDir);
    await assertRefused('date', /no database "date"; it has "data"/);
    assert.match((await backUp('data')).stdout, /^160 records saved/);
    assert.ok(readFileSync(path).equals(readFileSync(b)));
    assert.deepEqual(listing(dataDir), before);

    const file = join(dataDir, before.find(([name]) => name.endsWith('.mdb'))[0]);
    writeFileSync(file, readFileSync(file).subarray(0, 2 ** 20));
    await assertRefused('data', /\.mdb is damaged \(.*\); keep it/);
    assert.ok(readFileSync(path).equals(readFileSync(b)));
  });
});
