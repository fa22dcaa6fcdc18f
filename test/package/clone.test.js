import assert from 'node:assert/strict';
import { existsSync, mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { launch, succeed } from '../cli/command.js';
import { needs, temporaryDirectory } from '../support/environment.js';
import { freshCheckout, NPM_ENV } from './checkout.js';

const skip = needs({ programs: ['git', 'npm'] });

test('a fresh clone', { skip }, async (t) => {
  const cwd = await freshCheckout();
  const options = { cwd, env: { ...NPM_ENV, NODE_ENV: 'production' } };

  await t.test('npm start installs, builds, serves, and leaves on SIGTERM', async () => {
    const server = launch('npm', ['start', '--', '--serve', '127.0.0.1:0'], options);
    const [, command] = await server.printed(/^ {2}(.* status .*)\n/m, 240_000);
    assert.match((await succeed('sh', ['-c', command], { cwd: temporaryDirectory() })).stdout, /is serving/);
    server.child.kill('SIGTERM');
    assert.equal((await server.ended).code, 0);
  });

  await t.test('later runs neither install nor build', async () => {
    const { stdout, stderr } = await succeed('npm', ['start', '--silent', '--', '--version'], options);
    assert.match(stdout, /^\d+\.\d+\.\d+\S*\n$/);
    assert.equal(stderr, '');
  });

  await t.test('npm test runs the paths given, and fails if a test fails or there is none', async () => {
    const npmTest = (path) => launch('npm', ['test', '--', path], options).ended;
    const passed = await npmTest('test/cli/text.test.js');
    assert.equal(passed.code, 0);
    assert.match(passed.stdout, /pass [1-9]/);
    mkdirSync(join(cwd, 'test/extra'));
    assert.equal((await npmTest('test/extra')).code, 1);
    writeFileSync(join(cwd, 'test/extra/broken.test.js'), 'throw new Error("broken");');
    const failed = await npmTest('test/extra');
    assert.equal(failed.code, 1);
    assert.match(failed.stdout, /fail 1/);
  });
});

test('set-up leaves a linked node_modules alone', { skip }, async () => {
  const cwd = await freshCheckout();
  const shared = temporaryDirectory();
  writeFileSync(join(shared, 'precious'), '');
  symlinkSync(shared, join(cwd, 'node_modules'));
  const { code, stderr } = await launch(process.execPath, ['scripts/set-up.js'], { cwd }).ended;
  assert.equal(code, 1);
  assert.match(stderr, /node_modules is a link/);
  assert.ok(existsSync(join(shared, 'precious')));
});
