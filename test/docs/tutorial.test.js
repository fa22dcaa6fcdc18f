// Types the tutorial's blocks into one shell, in order, and compares what each prints with the page.
import assert from 'node:assert/strict';
import { delimiter, dirname, join } from 'node:path';
import { test } from 'node:test';
import { freePorts } from '../../dist/net/free-ports.js';
import { launch, ROOT } from '../cli/command.js';
import { temporaryDirectory } from '../support/environment.js';
import { fencedBlocks } from './blocks.js';

const PORT = /(?<=:)43\d\d\b/g;
const blocks = fencedBlocks(join(ROOT, 'docs/tutorial.md'));

/** Founders get their ids in the order of their addresses, so the free ports keep the order of the page's. */
async function portReplacer() {
  const onPage = [...new Set(blocks.flatMap(({ code }) => code.match(PORT) ?? []))].sort();
  const free = (await freePorts(onPage.length)).map(String).sort();
  return (text) => text.replace(PORT, (port) => free[onPage.indexOf(port)]);
}

/** Columns vary in width, and `mainz get` ends its line only on a terminal, so white space does not count. */
const squeeze = (text) => text.replace(/\s/g, '');

/** An ellipsis stands for anything. */
function patternOf(expected) {
  const parts = squeeze(expected).split('…');
  return new RegExp(`^${parts.map((part) => part.replace(/\W/g, '\\$&')).join('.*')}$`);
}

test('the tutorial prints what its page says', { timeout: 180_000 }, async (t) => {
  const withFreePorts = await portReplacer();
  const env = {
    MAINZ_GATEWAY: withFreePorts('127.0.0.1:4380'),
    PATH: dirname(process.execPath) + delimiter + process.env.PATH,
    TMPDIR: temporaryDirectory(),
  };
  const shell = launch('bash', ['-e', '-O', 'expand_aliases'], { cwd: ROOT, env, input: null });
  t.after(() => shell.signalGroup('SIGKILL'));

  assert.ok(blocks.length > 0);
  for (const [index, { tags, code, line }] of blocks.entries()) {
    if (tags.includes('prints')) continue;
    assert.ok(tags.includes('tutorial'), `mark the block at line ${line} \`tutorial\` or \`prints\``);
    shell.child.stdin.write(`echo "<line ${line}>"\n${withFreePorts(code)}echo "</line ${line}>"\n`);
    const [, printed] = await shell.printed(new RegExp(`<line ${line}>\n([^]*)</line ${line}>`), 60_000);

    const next = blocks[index + 1];
    const expected = next?.tags.includes('prints') ? withFreePorts(next.code) : '';
    assert.match(squeeze(printed), patternOf(expected), `line ${line} printed:\n${printed}\nand not:\n${expected}`);
  }
});
