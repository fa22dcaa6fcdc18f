import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { temporaryDirectory } from '../support/environment.js';
import { serve } from './command.js';

const node = await serve();
const { run } = node;

/** Takes the lock and runs a script, which prints "ready" and may wait for its input. */
async function hold(key, script = 'echo ready; read line', { launch } = node) {
  const holder = launch(['lock', key, '--', 'sh', '-c', script], { input: null });
  await holder.printed(/ready/);
  return holder;
}

test('commands exclude each other and see rising fences', async () => {
  const log = join(temporaryDirectory(), 'log');
  const script = 'echo $MAINZ_FENCE >>"$0"; sleep 0.1; echo $MAINZ_FENCE >>"$0"';
  await Promise.all([1, 2, 3, 4].map(() => run(['lock', 'log', '--', 'sh', '-c', script, log])));
  const fences = readFileSync(log, 'utf8').trim().split('\n').map(BigInt);
  assert.equal(new Set(fences).size, 4);
  assert.deepEqual(
    fences,
    fences.toSorted((a, b) => Number(a - b)),
  );
});

test('the arguments and standard input reach the command untouched', async () => {
  assert.equal((await run(['lock', 'k', '--', 'printf', '%s|', '$HOME;*', '-n', '--'])).stdout, '$HOME;*|-n|--|');
  assert.equal((await run(['lock', 'k', '--', 'cat'], { input: 'text' })).stdout, 'text');
  assert.equal((await run(['lock', 'k', 'echo', '-n', 'x'])).code, 64);
});

test("the exit code is the command's", async () => {
  const plainFile = join(temporaryDirectory(), 'plain');
  writeFileSync(plainFile, '');
  for (const [code, ...command] of [
    [42, 'sh', '-c', 'exit 42'],
    [137, 'sh', '-c', 'kill -KILL $$'],
    [126, plainFile],
    [127, `${plainFile}-missing`],
  ]) {
    assert.equal((await run(['lock', '-n', 'code', '--', ...command])).code, code);
  }
});

test('--nonblock and --timeout give up without running the command', async () => {
  const holder = await hold('busy');
  for (const [expected, ...flags] of [
    [1, '--nonblock'],
    [1, '--timeout', '0.05'],
    [9, '-w', '0', '--conflict-exit-code', '9'],
  ]) {
    const { code, stdout, stderr } = await run(['lock', 'busy', ...flags, '--', 'echo', 'ran']);
    assert.deepEqual([code, stdout, stderr], [expected, '', '']);
  }
  assert.equal((await run(['put', 'busy', 'value', '--timeout', '50ms'])).code, 75);
  holder.child.stdin.end('\n');
  assert.equal((await holder.ended).code, 0);
  assert.equal((await run(['lock', '-n', 'busy', '--', 'true'])).code, 0);
});

test('a signal goes to the command, which keeps the lock until it ends', async () => {
  const holder = await hold('signal', 'trap "echo cleaning; read line; exit 7" TERM; echo ready; read line');
  holder.child.kill('SIGTERM');
  await holder.printed(/cleaning/);
  assert.equal((await run(['lock', '-n', 'signal', '--', 'true'])).code, 1);
  holder.child.stdin.end('\n');
  assert.equal((await holder.ended).code, 7);
});

test('the command does not outlive a killed mainz lock', { timeout: 30_000 }, async () => {
  const holder = await hold('killed', 'sleep 0.2; echo ready; exec sleep 100');
  holder.child.kill('SIGKILL');
  assert.equal((await holder.ended).code, 'SIGKILL');
  assert.equal((await run(['lock', 'killed', '--', 'true'])).code, 0);
});

test('a lost lock ends the command and its children, even if they ignore SIGTERM', { timeout: 30_000 }, async () => {
  const doomed = await serve();
  const holder = await hold('lost', '(trap "" TERM; echo ready; sleep 100); echo survived', doomed);
  doomed.server.child.kill('SIGKILL');
  const { code, stdout, stderr } = await holder.ended;
  assert.deepEqual([code, stdout], [75, 'ready\n']);
  assert.match(stderr, /^mainz: lost the lock on "lost" .*terminating the command\n/);
});
