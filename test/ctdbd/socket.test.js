import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { after, before, describe, test } from 'node:test';
import { ctdbTool, startCtdbDaemons } from '../../dist/bench/peers/ctdb-daemons.js';
import { Scope } from '../../dist/bench/scope.js';
import { needs } from '../support/environment.js';
import { MAINZ } from '../support/samba.js';
import { waitFor } from '../support/wait.js';
import { long, RawClient, recordBuffer, words } from './raw-client.js';
import { TdbClient } from './tdb-client.js';

const SEQUENCE_KEY = Buffer.from('__db_sequence_number__\0');

describe("the daemon's socket", { skip: needs({ programs: ['ctdb'], root: true }) }, () => {
  const scope = new Scope();
  let nodes;
  before(async () => {
    nodes = await startCtdbDaemons(scope, 3, MAINZ);
  });
  after(() => scope.close());

  function clientOf(node) {
    const client = new RawClient(nodes[node].socketPath);
    scope.defer(() => client.socket.destroy());
    return client;
  }

  test("answers the controls of current Samba's set-up", async () => {
    const client = clientOf(1);
    assert.equal((await client.control(30)).status, Number(readFileSync(join(nodes[1].base, 'run/ctdbd.pid'), 'utf8')));
    const [first, second] = [(await client.control(69)).data, (await client.control(69)).data];
    assert.equal(first.length, 64);
    assert.deepEqual(first.subarray(16, 32), second.subarray(16, 32));
    const map = (await client.control(5)).data;
    assert.notEqual(map.readUInt32LE(), 1);
    assert.deepEqual(map.subarray(4), words(3, 0, 1, 2));
    const statuses = [];
    for (const opcode of [23, 24, 24]) statuses.push((await client.control(opcode, undefined, { service: 77 })).status);
    assert.deepEqual(statuses, [0, 0, -1]);
  });

  test('refuses an unknown control, and logs it once', async () => {
    const client = clientOf(0);
    for (let i = 0; i < 3; i++) assert.equal((await client.control(9999)).status, -1);
    const lines = await nodes[0].daemon.waitUntil('logging', async () => [
      ...readFileSync(join(nodes[0].base, 'daemon.log'), 'utf8').match(/control 9999/g),
    ]);
    assert.equal(lines.length, 1);
  });

  test('drops a client that sends rubbish, and refuses a malformed restore', async () => {
    const [rude, client] = [clientOf(0), clientOf(0)];
    rude.socket.write(Buffer.alloc(64, 0xff));
    await rude.closed;
    const id = await client.attach('restored.tdb');
    await client.control(143, words(id, 0));
    await client.control(147, Buffer.concat([words(id, 0), long(88)]));
    client.message(88, words(1));
    assert.equal((await client.control(144, words(id, 0))).status, -1);
  });

  test("the loser of two commits cannot take the winner's for its own", async () => {
    const [winner, loser] = [clientOf(0), clientOf(1)];
    const id = await winner.attach('race.tdb', { persistent: true });
    await loser.attach('race.tdb', { persistent: true });
    const commit = (client, value) =>
      client.control(
        119,
        recordBuffer(id, [
          [Buffer.from('key'), Buffer.from(value)],
          [SEQUENCE_KEY, long(1)],
        ]),
      );
    assert.equal((await commit(winner, 'first')).status, 0);
    assert.equal(await commit(loser, 'second'), 'closed');
    assert.equal(await ctdbTool(nodes[2], 'pfetch', 'race.tdb', 'key'), 'first');
  });

  test('a record above 16 MiB stays on its node until it has shrunk', async () => {
    const owner = await TdbClient.start(scope, nodes[0].socketPath, 'large.tdb');
    await owner.call('write', 'key', Buffer.alloc(17 * 2 ** 20));
    await owner.call('write', 'other', 'listed');
    assert.match(await ctdbTool(nodes[1], 'catdb', 'large.tdb'), /"listed"[^]*Dumped 1 records/);
    const reader = clientOf(1);
    const fetched = reader.fetch(await reader.attach('large.tdb'), Buffer.from('key'));
    const log = join(nodes[0].base, 'daemon.log');
    await waitFor('a complaint', () => /large\.tdb\.0 has a record above/.test(readFileSync(log, 'utf8')));
    assert.equal((await owner.call('read', 'key')).length, 24 + 17 * 2 ** 20);
    await owner.call('write', 'key', 'small');
    assert.equal(String(await fetched), 'small');
  });

  test('a record that moves outranks the copies that current Samba has pushed', async () => {
    const owner = await TdbClient.start(scope, nodes[0].socketPath, 'ranked.tdb');
    const pushedRsn = await owner.call('write', 'key', 'pushed', { rsnStep: 100 });
    const next = clientOf(1);
    const stored = await next.fetch(await next.attach('ranked.tdb'), Buffer.from('key'), { withHeader: true });
    assert.equal(String(stored.subarray(24)), 'pushed');
    assert.ok(stored.readBigUInt64LE() > pushedRsn, `${stored.readBigUInt64LE()} is not above ${pushedRsn}`);
  });

  test('a process that the other nodes take for dead is dead', async () => {
    const script = `
      const { RawClient } = await import(${JSON.stringify(new URL('./raw-client.js', import.meta.url))});
      await new RawClient(process.argv[1]).control(23, undefined, { service: process.pid });
      console.log('registered');
      setInterval(() => {}, 1000);`;
    const holder = spawn(process.execPath, ['--input-type=module', '-e', script, nodes[2].socketPath]);
    scope.defer(() => holder.kill('SIGKILL'));
    const exit = once(holder, 'exit');
    await once(holder.stdout, 'data');
    const exists = async () => (await clientOf(0).control(0, words(holder.pid), { to: 2 })).status === 0;
    assert.equal(await exists(), true);
    await ctdbTool(nodes[2], 'stop');
    assert.deepEqual(await exit, [null, 'SIGKILL']);
    await ctdbTool(nodes[2], 'continue');
    for (const node of nodes) await node.daemon.waitUntil('healthy', () => ctdbTool(node, 'nodestatus', 'all'));
    assert.equal(await exists(), false);
  });

  test('a record that current Samba has pushed outlives its node', async () => {
    const [owner, survivor] = [clientOf(2), clientOf(0)];
    const [key, value] = [Buffer.from('handle'), Buffer.from('durable')];
    const id = await owner.attach('pushed.tdb');
    await survivor.attach('pushed.tdb');

    const header = await owner.fetch(id, key, { withHeader: true });
    const generation = (await owner.control(5)).data.subarray(0, 4);
    const push = Buffer.concat([generation, words(id), header, words(key.length), key, words(value.length), value]);
    for (const to of [0, 1]) assert.equal((await owner.control(162, push, { to })).status, 0);
    nodes[2].daemon.signal('SIGKILL');
    assert.deepEqual(await survivor.fetch(id, key), value);
  });
});
