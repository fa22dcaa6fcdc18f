// Replicated databases as an operator meets them: in the commands, over HTTP, and in the status.
import assert from 'node:assert/strict';
import { describe, test } from 'node:test';
import { daemon, daemonCluster, untilFormed, untilOrLogs } from '../support/daemons.js';
import { launchMainz } from './command.js';

const RECORD_COUNT = 300;
const sum = ({ nodes }, count) => nodes.reduce((total, node) => total + node[count], 0);
const http = (node, method, path, body) => node.http(path, { method, body, signal: AbortSignal.timeout(30_000) });

async function answer(node, method, path, body) {
  const response = await http(node, method, path, body);
  return [response.status, await response.text()];
}

function untilBackedUp(nodes, recordCount) {
  return untilOrLogs(nodes, 'all backups', async () => {
    const status = await nodes[0].status();
    const isDone = status?.nodes.every(({ backingUp }) => !backingUp);
    return isDone && sum(status, 'replicatedRecords') >= recordCount && status;
  });
}

describe('replicated databases', { concurrency: true }, () => {
  test('a cluster of one serves them without a backup, and is well', async (t) => {
    const node = (await daemon(t, { listen: undefined, dataDir: null })).start();
    await node.untilReady();
    const path = '/v1/db/jobs/key';
    // With no time to wait for a lock, it still sits out the cold start.
    assert.deepEqual(await answer(node, 'PUT', `${path}?replicated=true&timeoutMs=0`, 'replicated'), [204, '']);
    assert.deepEqual(await answer(node, 'PUT', `${path}?replicated=false`, 'volatile'), [204, '']);
    assert.deepEqual(await answer(node, 'PUT', '/v1/db/mainz:replicated:jobs/key', 'a third'), [204, '']);
    assert.deepEqual(await answer(node, 'GET', `${path}?replicated=true`), [200, 'replicated']);
    assert.deepEqual(await answer(node, 'GET', path), [200, 'volatile']);
    assert.deepEqual(await answer(node, 'GET', '/v1/db/mainz:replicated:jobs/key'), [200, 'a third']);
    assert.equal((await node.run(['get', '--replicated', '--db', 'jobs', 'key'])).stdout, 'replicated');
    for (const bad of [`${path}?replicated`, `${path}?replicated=1`, `/v1/db/${'n'.repeat(239)}/key?replicated=true`])
      assert.equal((await answer(node, 'GET', bad))[0], 400, bad);

    await untilBackedUp([node], 1);
    const { code, stdout } = await node.run(['status']);
    assert.equal(code, 0);
    assert.match(stdout, /^Replicated records 1, 1 without a backup/m);
    const [, metrics] = await answer(node, 'GET', '/metrics');
    const figure = (name) => Number(new RegExp(`^mainz_${name} (\\d+)$`, 'm').exec(metrics)[1]);
    const names = ['replicated_records', 'records_without_backup', 'records_awaiting_backup', 'backing_up'];
    assert.deepEqual(names.map(figure), [1, 1, 0, 0]);

    const database = await node.attach('jobs', { replicated: true });
    await database.withLock('key', async () => {
      assert.equal((await answer(node, 'DELETE', `${path}?replicated=true&timeoutMs=0`))[0], 409);
      const hotKeys = await untilOrLogs([node], 'both keys to be hot', async () => {
        await Promise.all([answer(node, 'GET', path), database.fetch('key')]);
        const all = (await (await http(node, 'GET', '/v1/top')).json()).filter((hot) => hot.database === 'jobs');
        return all.length === 2 && all;
      });
      assert.deepEqual(hotKeys.map(({ replicated }) => replicated).sort(), [true, undefined]);
    });
    assert.deepEqual(await answer(node, 'DELETE', `${path}?replicated=true`), [204, '']);
    assert.equal((await answer(node, 'GET', `${path}?replicated=true`))[0], 404);
    assert.deepEqual(await answer(node, 'GET', path), [200, 'volatile']);
  });

  test("a command runs on through the loss of its only gateway, and of its record's owner", async (t) => {
    const nodes = await daemonCluster(t, { dataDir: null });
    const flags = ['--replicated', '--db', 'jobs'];
    assert.equal((await nodes[0].run(['put', ...flags, 'stored', 'before'])).code, 0);
    const database = await nodes[0].attach('many', { replicated: true });
    await Promise.all(Array.from({ length: RECORD_COUNT }, (_, i) => database.store(`key ${i}`, 'value')));
    const script = ['sh', '-c', 'echo "fence $MAINZ_FENCE"; read -r _; echo done'];
    const holder = launchMainz(['lock', '-g', nodes[0].gateway, ...flags, 'job', '--', ...script], { input: null });
    await holder.printed(/fence/);
    const lockAt = async (node) =>
      (await (await http(node, 'GET', '/v1/locks')).json()).find(({ key }) => key === 'job');
    const { holder: user, ...lock } = await untilOrLogs(nodes, 'the lock in the list', () => lockAt(nodes[1]));
    assert.deepEqual(lock, { database: 'jobs', replicated: true, key: 'job', waiters: [], waiterCount: 0 });
    assert.match(user.who, /^client 127\.0\.0\.1/);
    assert.match((await nodes[2].run(['locks'])).stdout, /^holds .* jobs \(replicated\) +job$/m);

    for (const turn of ['gateway', 'owner']) {
      const before = await untilOrLogs(nodes, 'the holder', () => lockAt(nodes[1]));
      const victim = nodes[turn === 'gateway' ? 0 : before.holder.node];
      const others = nodes.filter((node) => node !== victim);
      await victim.kill();
      await untilFormed(others);
      assert.equal(sum(await untilBackedUp(others, RECORD_COUNT), 'recordsWithoutBackup'), 0);
      const rival = await others[0].run(['lock', ...flags, '-n', '-E', '9', 'job', '--', 'true']);
      assert.equal(rival.code, 9, `after the loss of the ${turn}: ${rival.stderr}${holder.stderr}`);
      assert.equal((await untilOrLogs(others, 'the holder', () => lockAt(others[1]))).database, 'jobs');
      victim.start();
      await untilFormed(nodes);
      await untilBackedUp(nodes, RECORD_COUNT);
    }

    holder.child.stdin.end('\n');
    const { code, stdout, stderr } = await holder.ended;
    assert.equal(code, 0, stderr);
    assert.match(stdout, /^fence \d+\ndone\n$/);
    assert.deepEqual(await answer(nodes[0], 'GET', '/v1/db/jobs/stored?replicated=true'), [200, 'before']);
    const status = await nodes[0].run(['status']);
    assert.equal(status.code, 0);
    assert.match(status.stdout, /^Replicated records \d+, all backed up$/m);
  });

  test('a node that cannot hand its records over leaves them to their backups, and exits 0', async (t) => {
    const [cutOff, ...others] = await daemonCluster(t, { dataDir: null });
    const paths = ['a', 'b', 'c'].map((key) => `/v1/db/jobs/${key}?replicated=true`);
    for (const path of paths) assert.deepEqual(await answer(cutOff, 'PUT', path, 'kept'), [204, '']);
    await Promise.all(others.map((node) => node.freeze()));
    assert.equal(await cutOff.stop('SIGTERM', 20_000), 0, cutOff.log);
    assert.match(cutOff.log, /3 replicated records are left to their backups/);
    assert.doesNotMatch(cutOff.log, /dropped/);
    for (const node of others) node.signal('SIGCONT');
    await untilFormed(others);
    for (const path of paths) assert.deepEqual(await answer(others[0], 'GET', path), [200, 'kept']);

    assert.equal(await others[1].stop(), 0, others[1].log);
    assert.equal(await others[0].stop(), 0, others[0].log);
    assert.match(others[0].log, /3 records are dropped/);
  });
});
