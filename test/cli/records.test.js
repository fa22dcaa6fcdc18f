import assert from 'node:assert/strict';
import { test } from 'node:test';
import { VALUE_BYTES_MAX } from '../../dist/api/limits.js';
import { freePorts } from '../../dist/net/free-ports.js';
import { launch, MAIN, serve } from './command.js';

const { run, gateway } = await serve();

test('put, get and delete', async () => {
  assert.equal((await run(['put', 'clé', 'größe'])).code, 0);
  assert.equal((await run(['get', 'clé'])).stdout, 'größe');
  assert.equal((await run(['get', 'clé', '--db', 'other'])).code, 1);
  assert.equal((await run(['delete', 'clé'])).code, 0);
  const { code, stdout, stderr } = await run(['get', 'clé']);
  assert.deepEqual([code, stdout], [1, '']);
  assert.match(stderr, /no record "clé"/);
});

test('an empty value is a value', async () => {
  await run(['put', 'empty', ''], { input: 'not this' });
  const { code, stdout } = await run(['get', 'empty']);
  assert.deepEqual([code, stdout], [0, '']);
});

test('standard input is stored byte for byte, up to the limit', async () => {
  const input = Buffer.alloc(VALUE_BYTES_MAX, Buffer.from([0, 10, 13, 26, 128, 254, 255]));
  assert.equal((await run(['put', 'large'], { input })).code, 0);
  const refused = await run(['put', 'large'], { input: Buffer.alloc(VALUE_BYTES_MAX + 1) });
  assert.equal(refused.code, 65);
  assert.match(refused.stderr, /limit/);
  assert.ok((await run(['get', 'large'])).bytes.equals(input));

  const pipeline = ['-c', '"$@" | head -c 1', 'sh', process.execPath, MAIN, 'get', 'large', '-g', gateway];
  assert.equal((await launch('sh', pipeline).ended).stderr, '');
});

test('an argument that is not UTF-8 is refused, not mangled', async () => {
  const script = `"$@" "$(printf '\\377')"`;
  const { code, stderr } = await launch('sh', ['-c', script, 'sh', process.execPath, MAIN, 'put', '-g', gateway, 'k'])
    .ended;
  assert.equal(code, 64);
  assert.match(stderr, /UTF-8/);
});

test('gateways are tried in turn', async () => {
  const [closed] = await freePorts(1);
  assert.equal((await run(['put', 'k', 'v', '--gateway', `127.0.0.1:${closed},ws://${gateway}`])).code, 0);
});
