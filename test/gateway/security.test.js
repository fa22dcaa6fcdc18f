import assert from 'node:assert/strict';
import { execFile, execFileSync } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { text as readText } from 'node:stream/consumers';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import { inspect, promisify } from 'node:util';
import { WebSocket } from 'ws';
import { connect } from '../../dist/index.js';
import { readCertificate } from '../../dist/net/gateway/certificate.js';
import { SUBPROTOCOL } from '../../dist/net/protocol/frames.js';
import { code, text } from '../support/cluster.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { waitFor } from '../support/wait.js';
import { client, gateway, TRANSPORTS } from './support.js';

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url));
const secret = 'the: sésame';
const clientToken = 'a-token-for-clients';
const bearer = (password) => ({ authorization: `Bearer ${encodeURIComponent(password)}` });
const basic = (password) => ({ authorization: `Basic ${Buffer.from(`anyone:${password}`).toString('base64')}` });
const withOpenssl = { skip: needs({ programs: ['openssl'] }) };

/** Unlike `fetch`, it sends any header. */
async function request(url, { body, ...options } = {}) {
  const sent = (url.startsWith('https') ? https : http).request(url, { agent: false, ...options }).end(body);
  const [response] = await once(sent, 'response');
  return { status: response.statusCode, headers: response.headers, body: await readText(response) };
}

function upgradeStatus(address, headers) {
  return new Promise((resolve, reject) => {
    const socket = new WebSocket(`ws://${address}`, SUBPROTOCOL, { headers }).on('error', reject);
    socket.on('open', () => {
      resolve(101);
      socket.terminate();
    });
    socket.on('unexpected-response', (_, response) => {
      resolve(response.statusCode);
      socket.terminate();
    });
  });
}

/** By the command in docs/how-to/secure.md. */
function makeCertificate() {
  const manual = readFileSync(new URL('../../docs/how-to/secure.md', import.meta.url), 'utf8');
  const cwd = temporaryDirectory();
  execFileSync('sh', ['-ec', /^openssl req .*?[^\\]$/ms.exec(manual)[0]], { cwd, stdio: 'pipe' });
  return { tlsCert: join(cwd, 'cert.pem'), tlsKey: join(cwd, 'key.pem') };
}

for (const [transport, start] of Object.entries(TRANSPORTS)) {
  test(`a secret and a client token on ${transport}`, async (t) => {
    const address = await start(t, { secret, clientToken, leaseMs: 10_000 });
    const call = (path, headers, rest) => request(`http://${address}${path}`, { headers, ...rest });

    await t.test('only the health checks are open, and a refusal repeats no secret', async () => {
      for (const path of ['/healthz', '/readyz']) assert.equal((await call(path)).status, 200);
      for (const path of ['/metrics', '/dashboard', '/v1/top', '/v1/locks', '/v1/history', '/healthz/../v1/status']) {
        for (const headers of [{}, bearer(''), bearer(`${clientToken}x`), basic(`${clientToken}x`)]) {
          const refusal = await call('', headers, { path });
          assert.equal(refusal.status, 401, path);
          assert.doesNotMatch(inspect(refusal), /a-token|sésame/);
          assert.equal(refusal.headers['www-authenticate'].startsWith('Basic'), path === '/dashboard');
        }
      }
      for (const headers of [basic(secret), basic(clientToken), bearer(clientToken)]) {
        assert.equal((await call('/dashboard', headers)).status, 200);
      }
      const error = await connect(address, { secret: `${clientToken}x` }).catch((reason) => reason);
      assert.equal(error.code, 'UNAUTHORIZED');
      assert.doesNotMatch(inspect(error), /a-token/);
      await assert.rejects(connect(`ws://me:${clientToken}@${address}`), (reason) => !/a-token/.test(inspect(reason)));
    });

    await t.test('the token takes locks but cannot ban a node, which the secret can', async () => {
      const { connection, db } = await client(t, address, { secret: clientToken });
      const record = await db.fetchLocked('k');
      const holder = await waitFor('the lock to show', async () => (await connection.locks())[0]?.holder);
      assert.equal(holder.who, 'client 127.0.0.1');
      const ban = { action: 'ban', node: (await connection.status()).self, durationMs: 60_000 };
      await assert.rejects(connection.administer(ban), code('UNAUTHORIZED'));
      const post = (headers, command) => call('/v1/admin', headers, { method: 'POST', body: JSON.stringify(command) });
      for (const headers of [bearer(clientToken), basic(clientToken)]) {
        assert.equal((await post(headers, ban)).status, 403);
      }
      assert.equal((await connection.status()).nodes[0].state, 'ok');
      await record.storeUnlock('still served');
      assert.equal((await post(bearer(secret), ban)).status, 204);
      await waitFor('the ban', async () => (await connection.status()).nodes[0].state === 'banned');
      await (await client(t, address, { secret })).connection.administer({ action: 'unban' });
    });
  });

  test(`a web page cannot reach an open gateway on ${transport}`, async (t) => {
    const address = await start(t, { allowedHosts: ['DB1.example'] });
    const port = address.split(':')[1];
    const { connection, db } = await client(t, address);
    await db.store('k', 'kept');
    const { generation } = await connection.status();
    const call = (method, path, headers, body) => request(`http://${address}${path}`, { method, headers, body });

    for (const headers of [
      { origin: 'http://other.test' },
      { origin: 'http://127.0.0.1:1' },
      { origin: 'null' },
      { origin: 'null', host: 'null' },
      { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'image' },
      { 'sec-fetch-site': 'same-site', 'sec-fetch-dest': 'document' },
      { host: `rebound.test:${port}` },
      { host: `rebound.test:${port}`, origin: `http://rebound.test:${port}` },
      { host: `127.0.0.1.rebound.test:${port}` },
      { host: `localhost.rebound.test:${port}` },
    ]) {
      const form = { ...headers, 'content-type': 'text/plain' };
      const statuses = [
        await upgradeStatus(address, headers),
        (await call('POST', '/v1/admin', form, '{"action":"recover"}')).status,
        (await call('PUT', '/v1/db/test/k', form, 'changed')).status,
        (await call('GET', '/v1/db/test/k', headers)).status,
      ];
      assert.deepEqual(statuses, [401, 401, 401, 401], inspect(headers));
    }
    assert.equal(text(await db.fetch('k')), 'kept');
    assert.equal((await connection.status()).generation, generation);

    for (const host of [address, `localhost:${port}`, `[::1]:${port}`, `db1.example.:${port}`]) {
      const headers = { host, origin: `http://${host}`, 'sec-fetch-site': 'same-origin' };
      assert.equal(await upgradeStatus(address, headers), 101, host);
      assert.equal((await call('GET', '/v1/db/test/k', headers)).body, 'kept');
    }
    const link = { 'sec-fetch-site': 'cross-site', 'sec-fetch-dest': 'document' };
    assert.equal((await call('GET', '/dashboard', link)).status, 200);
    assert.equal((await call('GET', '/readyz', { host: 'balancer.test' })).status, 200);
  });

  test(`TLS on ${transport}`, withOpenssl, async (t) => {
    const files = makeCertificate();
    const address = await start(t, { secret, ...files, shards: 2, leaseMs: 10_000 });
    const ca = readFileSync(files.tlsCert);
    const value = randomBytes(4 << 20).toString('hex');
    await (await client(t, `wss://${address}`, { secret, ca })).db.store('k', value);
    for (const url of [`https://${address}`, address]) {
      assert.ok(text(await (await client(t, url, { secret, ca: ca.toString() })).db.fetch('k')) === value);
    }
    assert.ok((await request(`https://${address}/v1/db/test/k`, { ca, headers: bearer(secret) })).body === value);

    await assert.rejects(connect(`wss://${address}`, { secret }), /self.signed.*with ca/);
    await assert.rejects(connect(address, { secret, ca: readFileSync(makeCertificate().tlsCert) }), /self.signed/);
    await assert.rejects(connect(address, { secret }), code('UNAVAILABLE'));
    await assert.rejects(connect(`ws://${address}`, { secret, ca }), code('INVALID'));
    await assert.rejects(connect(address, { secret, ca: files.tlsCert }), code('INVALID'));
    await assert.rejects(connect(address, { secret: 'wrong', ca }), code('UNAUTHORIZED'));
  });
}

test('a certificate that cannot be used is named at the start', withOpenssl, async (t) => {
  const [files, other] = [makeCertificate(), makeCertificate()];
  for (const [change, message] of [
    [{ tlsCert: files.tlsKey }, /tlsCert: .* is not a certificate/],
    [{ tlsKey: `${files.tlsKey}.gone` }, /tlsKey: cannot read/],
    [{ tlsKey: readFileSync(files.tlsKey, 'utf8') }, /^tlsCert and tlsKey are the paths of files, not their contents$/],
  ]) {
    const { tlsCert, tlsKey } = { ...files, ...change };
    assert.throws(() => readCertificate(tlsCert, tlsKey), { code: 'INVALID', message });
  }
  await assert.rejects(gateway(t, { ...files, tlsKey: other.tlsKey }), {
    code: 'INVALID',
    message: /is not the key of/,
  });
});

test('a command takes --ca and --secret-file, with files as Windows saves them', withOpenssl, async (t) => {
  const files = makeCertificate();
  const secretFile = join(temporaryDirectory(), 'secret');
  writeFileSync(secretFile, `${secret}\n`);
  for (const path of [secretFile, files.tlsCert, files.tlsKey]) {
    writeFileSync(path, `\ufeff${readFileSync(path, 'utf8').replaceAll('\n', '\r\n')}`, 'utf16le');
  }
  const address = await gateway(t, { secret, clientToken, ...files });
  const status = (env, ...flags) =>
    promisify(execFile)(process.execPath, [MAIN, 'status', '--json', '-g', address, '--ca', files.tlsCert, ...flags], {
      env,
    });
  assert.equal(JSON.parse((await status({ MAINZ_SECRET: 'wrong' }, '--secret-file', secretFile)).stdout).serving, true);
  assert.equal(JSON.parse((await status({ MAINZ_CLIENT_TOKEN: clientToken })).stdout).serving, true);
  await assert.rejects(status({ MAINZ_SECRET_FILE: secretFile }, '--secret', 'wrong'), { code: 77 });
});
