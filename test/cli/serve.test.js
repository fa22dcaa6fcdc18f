import assert from 'node:assert/strict';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { test } from 'node:test';
import { freePorts } from '../../dist/net/free-ports.js';
import { temporaryDirectory } from '../support/environment.js';
import { launchMainz, mainz, serve, succeed } from './command.js';

function assertOneLine(result, code, pattern) {
  assert.match(result.stderr, /^mainz: .*\n$/);
  assert.match(result.stderr, pattern);
  assert.equal(result.code, code);
}

for (const signal of ['SIGTERM', 'SIGINT']) {
  test(`serve prints a command that works, and leaves on ${signal}`, async () => {
    const { server, run } = await serve(['--memory-limit', '64MiB']);
    const [, command] = await server.printed(/^ {2}(.*)\n/m);
    const { stdout } = await succeed('sh', ['-c', command], { cwd: temporaryDirectory() });
    assert.match(stdout, /is serving/);
    assert.equal(JSON.parse((await run(['status', '--json'])).stdout).local.memoryLimitBytes, 64 * 2 ** 20);
    server.child.kill(signal);
    assert.equal((await server.ended).code, 0);
    assertOneLine(await run(['status']), 69, /127\.0\.0\.1/);
  });
}

test('serve leaves on a signal while it waits for its peers', async () => {
  const peers = (await freePorts(3)).map((port) => `127.0.0.1:${port}`);
  const server = launchMainz(['serve', '--no-serve', '--listen', peers[0], '--peers', peers.join()]);
  await server.printed(/Waiting for the cluster/);
  server.child.kill('SIGTERM');
  const { code, stdout } = await server.ended;
  assert.equal(code, 0);
  assert.doesNotMatch(stdout, /Serving/);
});

test('a busy port gives one line that names the flag', async (t) => {
  const occupant = createServer().listen(0, '127.0.0.1');
  t.after(() => occupant.close());
  await once(occupant, 'listening');
  const busy = `127.0.0.1:${occupant.address().port}`;
  const quiet = ['serve', '--log-level', 'silent'];
  assertOneLine(await mainz([...quiet, '--serve', busy]), 69, /--serve.*in use/);
  assertOneLine(await mainz([...quiet, '--no-serve', '--listen', busy]), 69, /--listen.*in use/);
});

test('a wrong option gives one line that names the flag', async () => {
  for (const [args, pattern] of [
    [['--shard', '2'], /Did you mean --shards/],
    [['--shards', 'many'], /--shards/],
    [['--shards', '0'], /--shards/],
    [['--lease-ms', '0'], /--lease-ms/],
    [['--memory-limit', '1'], /--memory-limit/],
    [['--listen', 'no address'], /--listen/],
    [['--peers', '127.0.0.1:1'], /--peers needs --listen/],
    [['--log-level', 'loud'], /--log-level/],
  ]) {
    assertOneLine(await mainz(['serve', '--serve', '127.0.0.1:0', ...args]), 64, pattern);
  }
});

test('the secret comes from the environment or a flag, and is never printed', async () => {
  const secret = 'correct-horse-battery-staple';
  const env = { MAINZ_SECRET: secret };
  const { server, run } = await serve([], { env });
  assertOneLine(await run(['status']), 77, /secret/);
  assert.equal((await run(['status'], { env })).code, 0);
  assert.equal((await run(['status', '--secret', secret], { env: { MAINZ_SECRET: 'wrong' } })).code, 0);
  const help = await mainz(['serve', '--help'], { env });
  assert.ok(!(server.stdout + server.stderr + help.stdout).includes(secret));
});
