import assert from 'node:assert/strict';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const inDocs = readdirSync(join(ROOT, 'docs'), { recursive: true }).filter((name) => name.endsWith('.md'));
const PAGES = ['README.md', 'CONTRIBUTING.md', ...inDocs.map((name) => join('docs', name))];

const proseOf = (page) => readFileSync(join(ROOT, page), 'utf8').replace(/^```[^]*?^```/gm, '');

function anchorsOf(page) {
  const headings = proseOf(page).match(/(?<=^#+ ).*/gm) ?? [];
  return headings.map((heading) =>
    heading
      .toLowerCase()
      .replace(/[^\w -]/g, '')
      .replaceAll(' ', '-'),
  );
}

test('every link in the manual leads somewhere, and every page is linked to', () => {
  const broken = [];
  const linked = new Set(['README.md']);
  for (const page of PAGES) {
    for (const [link, path, anchor] of proseOf(page).matchAll(/\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)/g)) {
      const target = path === '' ? page : join(dirname(page), path);
      if (target !== page) linked.add(target);
      const isThere = existsSync(join(ROOT, target)) && (anchor === undefined || anchorsOf(target).includes(anchor));
      if (!isThere) broken.push(`${page}: ${link}`);
    }
  }
  assert.deepEqual([...broken, ...PAGES.filter((page) => !linked.has(page))], []);
});

test('the files and functions on the way of one lock exist', () => {
  const rows = proseOf('docs/internals/architecture.md').match(/(?<=^\| \d+ \| )[^|]+/gm);
  assert.ok(rows.length > 10);
  for (const row of rows) {
    let source = '';
    for (const [, name] of row.matchAll(/`([^`]+)`/g)) {
      if (name.endsWith('.ts')) source = readFileSync(join(ROOT, name), 'utf8');
      else assert.match(source, new RegExp(`\\b${name}(\\(|<| extends)`), `${name} in ${row}`);
    }
  }
});

test('every invariant names files that exist', () => {
  const paths = proseOf('docs/internals/invariants.md').match(/(?<=`)[\w/-]+\.ts(?=`)/g);
  assert.ok(paths.length > 18);
  for (const path of paths) assert.ok(existsSync(join(ROOT, path)) || existsSync(join(ROOT, 'engine', path)), path);
});
