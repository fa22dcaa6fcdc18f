import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { fencedBlocks } from '../docs/blocks.js';
import { needs } from '../support/environment.js';
import { gateway } from './support.js';

test('the curl example of docs/reference/gateway.md runs', { skip: needs({ programs: ['curl'] }) }, async (t) => {
  const blocks = fencedBlocks(new URL('../../docs/reference/gateway.md', import.meta.url));
  const script = blocks
    .find(({ code }) => code.startsWith('curl '))
    .code.replaceAll('127.0.0.1:4380', await gateway(t));
  const { stdout } = await promisify(execFile)('sh', ['-ec', script], { env: { ...process.env, no_proxy: '*' } });
  assert.equal(stdout, 'hello');
});
