import assert from 'node:assert/strict';
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';
import { promisify } from 'node:util';
import { needs } from '../support/environment.js';
import { gateway } from './support.js';

const root = new URL('../../', import.meta.url);
const manual = readFileSync(new URL('docs/service.md', root), 'utf8');

async function runExample(t, language, program, flags) {
  const source = new RegExp(`\`\`\`${language}\\b[^\n]*\n(.*?)\`\`\``, 's').exec(manual)[1];
  const example = source.replaceAll('127.0.0.1:4380', await gateway(t));
  const env = { ...process.env, no_proxy: '*' };
  return (await promisify(execFile)(program, [...flags, example], { cwd: root, env })).stdout;
}

test('the client example of docs/service.md runs', async (t) => {
  assert.equal(await runExample(t, 'js', process.execPath, ['--input-type=module', '-e']), '1\n');
});

test('the curl example of docs/service.md runs', { skip: needs({ programs: ['curl'] }) }, async (t) => {
  assert.equal(await runExample(t, 'sh', 'sh', ['-ec']), 'hello');
});
