import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { startNode } from '../../dist/index.js';
import { freeAddresses } from '../support/cluster.js';
import { aborted, client, nodeProcess, SERVE } from './support.js';

const IN_USE = { code: 'UNAVAILABLE', message: /cannot open the gateway .* the port is in use/ };

test('a busy port is refused, whoever has it', async (t) => {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close());
  await assert.rejects(startNode({ ...SERVE, serve: `127.0.0.1:${server.address().port}` }), IN_USE);
  await assert.rejects(startNode({ ...SERVE, serve: (await nodeProcess(t)).address }), IN_USE);
});

test('of two nodes that start together on one port, one is refused', async () => {
  const [serve] = await freeAddresses(1);
  const outcomes = await Promise.allSettled([startNode({ ...SERVE, serve }), startNode({ ...SERVE, serve })]);
  await Promise.all(outcomes.map(({ value }) => value?.close()));
  assert.deepEqual(outcomes.map(({ status }) => status).sort(), ['fulfilled', 'rejected']);
});

for (const [ending, exitCode] of Object.entries({ close: 0, exit: 7, throw: 1 })) {
  test(`a process with clients ends cleanly by ${ending}`, async (t) => {
    const { process, address, exited } = await nodeProcess(t, { shards: 3 });
    const clients = await Promise.all(Array.from({ length: 6 }, () => client(t, address)));
    const records = await Promise.all(clients.map(({ db }, i) => db.fetchLocked(`k${i}`)));
    await (await fetch(`http://${address}/v1/status`)).json();
    process.send(ending);
    assert.deepEqual(await exited, [exitCode, null]);
    for (const { signal } of records) assert.equal((await aborted(signal)).code, 'LOCK_LOST');
  });
}
