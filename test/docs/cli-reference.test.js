import assert from 'node:assert/strict';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { mainz, ROOT } from '../cli/command.js';

const REFERENCE = join(ROOT, 'docs/reference');
const read = (page) => readFileSync(join(REFERENCE, page), 'utf8');

/** Whether `text` has `name` as a whole, so that `--secret-file` does not pass for `--secret`. */
const mentions = (text, name) => new RegExp(`(?<![\\w-])${name}(?![\\w-])`).test(text);

/** The first column of each list in a command's help, except the lists that name neither commands nor flags. */
function termsOf(help) {
  return help
    .split('\n\n')
    .filter((paragraph) => /^(?!Arguments|Rows)[A-Z][\w ]*:\n/.test(paragraph))
    .flatMap((list) => list.match(/(?<=^ {2})\S+( \S+)*/gm) ?? []);
}

/** The command that `words` name and all below it, each with its short and long flags. */
async function commandsFrom(words) {
  const { code, stdout, stderr } = await mainz([...words, '--help']);
  assert.equal(code, 0, stderr);
  const terms = termsOf(stdout);
  const flags = terms.flatMap((term) => term.match(/(?<=^|, )--?[\w-]+/g) ?? []);
  const commands = [{ name: ['mainz', ...words].join(' '), flags }];
  // `mainz help --help` prints the list of commands again.
  for (const word of terms.map((term) => term.split(' ')[0])) {
    if (word === 'help') commands.push({ name: 'mainz help', flags: [] });
    else if (!word.startsWith('-')) commands.push(...(await commandsFrom([...words, word])));
  }
  return commands;
}

test('a longer name does not pass for a shorter one', () => {
  assert.ok(mentions('`--secret SECRET`', '--secret'));
  assert.ok(!mentions('`--secret-file`, `--previous-secret`', '--secret'));
  assert.ok(!mentions('`--nonblock`, `--n`', '-n'));
  assert.ok(!mentions('`mainz locks`', 'mainz lock'));
});

test('the reference names every command, subcommand and flag', async () => {
  const commands = await commandsFrom([]);
  const flagsOf = (wanted) => commands.find(({ name }) => name === wanted)?.flags ?? [];
  // A change in the layout of the help must not leave the test with nothing to look for.
  assert.ok(flagsOf('mainz serve').includes('--data-dir'));
  assert.ok(flagsOf('mainz ip move').includes('-g'));
  assert.ok(flagsOf('mainz bench load').includes('--zipf'));

  const commandPage = read('cli.md');
  const pages = readdirSync(REFERENCE, { recursive: true }).filter((page) => page.endsWith('.md'));
  const allPages = pages.map(read).join('\n');
  const missing = commands.flatMap(({ name, flags }) => {
    const text = name.startsWith('mainz bench') ? allPages : commandPage;
    if (!mentions(text, name)) return [name];
    return flags.filter((flag) => !mentions(text, flag)).map((flag) => `${name} ${flag}`);
  });
  assert.deepEqual(missing, []);
});
