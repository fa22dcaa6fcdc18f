import assert from 'node:assert/strict';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { connect } from '../../dist/index.js';
import { temporaryDirectory } from '../support/environment.js';
import { launch, MAIN, ROOT, serve, succeed } from './command.js';

const SOURCE_OF_A_SHARD = /\/engine\/[\w/-]+\.ts:\d+/;

const functions = join(temporaryDirectory(), 'functions.mjs');
writeFileSync(functions, 'export const where = () => ({ result: Buffer.from(new Error().stack) });');

test("a stack in the command's main thread names the source", async () => {
  const hook = join(temporaryDirectory(), 'hook.mjs');
  writeFileSync(hook, 'process.stderr.write = () => process.stdout.write(new Error().stack);');
  const { stdout } = await launch(process.execPath, ['--import', hook, MAIN, '--no-such-flag']).ended;
  assert.match(stdout, /\/cli\/[\w/-]+\.ts:\d+/);
});

test('a stack in a shard of mainz serve names the source', async (t) => {
  const { server, gateway } = await serve(['--functions', functions]);
  t.after(() => server.signalGroup('SIGKILL'));
  const connection = await connect(gateway);
  const stack = await (await connection.attach('test')).call('k', 'where').finally(() => connection.close());
  assert.match(Buffer.from(stack).toString(), SOURCE_OF_A_SHARD);
});

test('an application decides for itself, also for the threads of its node', async () => {
  const script = `
    import { startNode } from 'mainz';
    const node = await startNode({ shards: 1, functions: ${JSON.stringify(functions)} });
    const stack = await (await node.attach('test')).call('k', 'where');
    console.log(process.sourceMapsEnabled, Buffer.from(stack).toString());
    await node.close();`;
  const run = (...flags) => succeed(process.execPath, [...flags, '--input-type=module', '-e', script], { cwd: ROOT });
  assert.match((await run()).stdout, /^false .*\/dist\/engine\/[\w/-]+\.js:\d+/s);
  assert.match((await run('--enable-source-maps')).stdout, SOURCE_OF_A_SHARD);
});
