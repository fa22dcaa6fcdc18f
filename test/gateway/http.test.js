import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { VALUE_BYTES_MAX } from '../../dist/api/limits.js';
import { connect } from '../../dist/index.js';
import { code, text } from '../support/cluster.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { client, TRANSPORTS } from './support.js';

const percentEncode = (bytes) => bytes.toString('hex').replace(/../g, '%$&');

async function refusal(pending) {
  const response = await pending;
  return [response.status, (await response.json()).code];
}

for (const [transport, start] of Object.entries(TRANSPORTS)) {
  test(`HTTP on ${transport}`, async (t) => {
    const address = await start(t, { leaseMs: 10_000 });
    const { db } = await client(t, address);
    const call = (method, path, body) => fetch(`http://${address}${path}`, { method, body, duplex: 'half' });

    await t.test('stores, reads and deletes under any key', async () => {
      const everyByte = Buffer.from(Array.from({ length: 256 }, (_, i) => i));
      for (const key of [Buffer.from('a/b?c'), Buffer.alloc(0), everyByte, Buffer.alloc(4096, 0xff)]) {
        const path = `/v1/db/test/${percentEncode(key)}`;
        for (const value of [Buffer.alloc(0), randomBytes(300_000)]) {
          assert.equal((await call('PUT', path, value)).status, 204);
          assert.ok(value.equals(await db.fetch(key)));
          assert.ok(value.equals(Buffer.from(await (await call('GET', path)).arrayBuffer())));
        }
        assert.equal((await call('DELETE', path)).status, 204);
        assert.deepEqual(await refusal(call('GET', path)), [404, 'NOT_FOUND']);
      }
    });

    await t.test('names what is wrong with a request', async () => {
      await db.store('k', 'kept');
      const tooLarge = Buffer.alloc(VALUE_BYTES_MAX + 1);
      for (const [expected, ...request] of [
        [[413, 'TOO_LARGE'], 'PUT', '/v1/db/test/k', tooLarge],
        [[413, 'TOO_LARGE'], 'PUT', '/v1/db/test/k', new Blob([tooLarge]).stream()],
        [[413, 'TOO_LARGE'], 'GET', `/v1/db/test/${'k'.repeat(4097)}`],
        [[400, 'INVALID'], 'GET', '/v1/db/test/100%'],
        [[400, 'INVALID'], 'GET', '/v1/db/a%2Fb/k'],
        [[400, 'INVALID'], 'GET', '/v1/db/%ff/k'],
        [[400, 'INVALID'], 'DELETE', '/v1/db/test/k?timeoutMs=soon'],
        [[400, 'INVALID'], 'DELETE', '/v1/db/test/k?timeout=1'],
        [[400, 'INVALID'], 'POST', '/v1/admin', '{'],
        [[400, 'INVALID'], 'POST', '/v1/admin', '{"action":"dance"}'],
        [[405, 'INVALID'], 'POST', '/v1/db/test/k', 'v'],
        [[404, 'INVALID'], 'GET', '/v2/status'],
      ]) {
        assert.deepEqual(await refusal(call(...request)), expected, request[1].slice(0, 50));
      }
      assert.equal(text(await db.fetch('k')), 'kept');
    });

    await t.test('waits for a lock as long as it is told to', async () => {
      const record = await db.fetchLocked('held');
      assert.deepEqual(await refusal(call('PUT', '/v1/db/test/held?timeoutMs=0', 'v')), [409, 'BUSY']);
      assert.deepEqual(await refusal(call('PUT', '/v1/db/test/held?timeoutMs=20', 'v')), [504, 'TIMEOUT']);
      const waiting = call('PUT', '/v1/db/test/held', 'second');
      await record.storeUnlock('first');
      assert.equal((await waiting).status, 204);
      assert.equal(text(await db.fetch('held')), 'second');
    });

    await t.test('lists its routes, gives the status and runs a command', async () => {
      assert.match(await (await call('GET', '/')).text(), /\/v1\/status/);
      const generation = async () => (await (await call('GET', '/v1/status')).json()).generation;
      const before = await generation();
      assert.equal((await call('POST', '/v1/admin', '{"action":"recover"}')).status, 204);
      assert.ok((await generation()) > before);
    });

    await t.test('takes a value of the largest size from curl', { skip: needs({ programs: ['curl'] }) }, async () => {
      const file = join(temporaryDirectory(), 'value');
      const value = randomBytes(VALUE_BYTES_MAX);
      writeFileSync(file, value);
      await promisify(execFile)('curl', ['-fsS', '--noproxy', '*', '-T', file, `http://${address}/v1/db/test/big`]);
      assert.ok(value.equals(await db.fetch('big')));
    });
  });

  test(`a secret guards everything on ${transport}`, async (t) => {
    const secret = 'sésame 100%';
    const address = await start(t, { secret });
    const get = (path, headers) => fetch(`http://${address}${path}`, { headers });
    const authorization = `Bearer ${encodeURIComponent(secret)}`;
    for (const path of ['/', '/v1/status', '/v1/db/test/k', '/v1/admin']) {
      for (const headers of [{}, { authorization: 'Bearer s' }, { authorization, origin: 'http://other.test' }]) {
        assert.deepEqual(await refusal(get(path, headers)), [401, 'UNAUTHORIZED']);
      }
    }
    assert.equal((await (await get('/v1/status', { authorization })).json()).serving, true);
    await assert.rejects(connect(address), code('UNAUTHORIZED'));
    await assert.rejects(connect(address, { secret: 'wrong', timeoutMs: Infinity }), code('UNAUTHORIZED'));
    assert.equal((await (await client(t, address, { secret })).connection.status()).serving, true);
  });
}
