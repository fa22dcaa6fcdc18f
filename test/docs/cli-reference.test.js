import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mainz, ROOT } from '../cli/command.js';

// `bench` has its own page, and `help` needs none.
const ELSEWHERE = ['bench', 'help'];

test('docs/reference/cli.md names every command and flag', async () => {
  const page = readFileSync(join(ROOT, 'docs/reference/cli.md'), 'utf8');
  const commands = (await mainz(['--help'])).stdout.match(/(?<=^ {2})[a-z][a-z-]*/gm);
  assert.ok(commands.includes('serve'));
  for (const command of commands.filter((name) => !ELSEWHERE.includes(name))) {
    assert.ok(page.includes(`mainz ${command}`), command);
    const { stdout } = await mainz([command, '--help']);
    for (const flag of stdout.match(/--[a-z][a-z-]*/g)) assert.ok(page.includes(flag), `${command} ${flag}`);
  }
});
