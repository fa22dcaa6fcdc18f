import assert from 'node:assert/strict';
import { once } from 'node:events';
import { appendFileSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { startCtdbDaemons } from '../../dist/bench/peers/ctdb-daemons.js';
import { Scope } from '../../dist/bench/scope.js';
import { encodePreamble } from '../../dist/net/peers/preamble.js';
import { MAIN } from '../cli/command.js';
import { dial } from '../cluster/tap.js';
import { needs } from '../support/environment.js';
import { RawClient } from './raw-client.js';

const RELOAD_NODES = 72;

test('mainz ctdbd', { skip: needs({ programs: ['ctdb'], root: true }) }, async (t) => {
  const scope = new Scope();
  t.after(() => scope.close());
  const withoutMask = ['sh', '-c', 'umask 0 && exec "$@"', 'sh'];
  const [{ address, base, socketPath }] = await startCtdbDaemons(scope, 1, [
    ...withoutMask,
    process.execPath,
    MAIN,
    'ctdbd',
  ]);
  const client = new RawClient(socketPath);
  scope.defer(() => client.socket.destroy());

  await t.test('takes peer connections only from the nodes file, as last reloaded', async () => {
    const other = address.replace(/1$/, '2');
    const isWelcomed = async (from) => {
      const socket = dial(`${address}:4379`, from);
      socket.write(encodePreamble(false));
      await Promise.race([once(socket, 'data').catch(() => {}), socket.ended]);
      return socket.destroy().received.length > 0;
    };
    assert.deepEqual([await isWelcomed(address), await isWelcomed(other)], [true, false]);
    appendFileSync(join(base, 'nodes'), `${other}\n`);
    assert.equal(await isWelcomed(other), false);
    const log = readFileSync(join(base, 'daemon.log'), 'utf8');
    assert.equal(log.split(`${other} is refused, since it is not in ${base}/nodes`).length - 1, 1);
    assert.equal((await client.control(RELOAD_NODES)).status, 0);
    assert.equal(await isWelcomed(other), true);
    writeFileSync(join(base, 'nodes'), `${address}\n#${other}\n`);
    assert.equal((await client.control(RELOAD_NODES)).status, 0);
    assert.equal(await isWelcomed(other), false);
  });

  await t.test("keeps a database's name inside its directory", async () => {
    for (const name of ['../out.tdb', join(base, 'out.tdb'), 'replicated/../out.tdb', '', 'é'.repeat(200)])
      for (const attach of [18, 61, 150])
        assert.equal((await client.control(attach, Buffer.from(`${name}\0`))).status, -1, name);
    await client.attach('..', { persistent: true });
    assert.deepEqual(readdirSync(join(base, 'persistent')), ['...0']);
  });

  await t.test('keeps its socket and files private whatever the umask', () => {
    const state = readdirSync(join(base, 'state/mainz.0')).map((name) => `state/mainz.0/${name}`);
    assert.ok(state.includes('state/mainz.0/node.json'));
    const modeOf = (path) => (statSync(join(base, path)).mode & 0o777).toString(8);
    for (const path of ['run/ctdbd.socket', 'state/mainz.0']) assert.equal(modeOf(path), '700', path);
    for (const path of ['persistent/...0', ...state]) assert.equal(modeOf(path), '600', path);
  });
});
