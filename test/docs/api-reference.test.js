// Holds the reference to the type declarations that the package ships.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const read = (path) => readFileSync(join(ROOT, path), 'utf8');
const page = (name) => read(join('docs/reference', name));

/**
 * The passages that describe each entry point. A type's members must be in a passage that names the type. The library's
 * page is split at its headings, so that one type's `name` does not stand in for another's.
 */
const PASSAGES = {
  '.': [...page('library.md').split(/^## /m), page('errors.md'), page('groups.md')],
  './files': [page('files.md')],
};

const entryPoints = Object.entries(JSON.parse(read('package.json')).exports)
  .filter(([, { types }]) => types !== undefined)
  .map(([name, { types }]) => ({ name, path: join(ROOT, types) }));

// Only names are needed, so the standard library is left out, which saves seconds.
const program = ts.createProgram(
  entryPoints.map(({ path }) => path),
  { module: ts.ModuleKind.NodeNext, noLib: true, types: [] },
);
const checker = program.getTypeChecker();

const isHidden = (node) => (ts.getCombinedModifierFlags(node) & ts.ModifierFlags.NonPublicAccessibilityModifier) !== 0;

/** The members and string literals that a declaration spells out, those of nested objects and unions too. */
function spelledOut(node) {
  if (ts.isLiteralTypeNode(node) && ts.isStringLiteral(node.literal)) return [node.literal.text];
  if (isHidden(node)) return [];
  // `typeof CODES` stands for the strings of a constant that may not be exported.
  if (ts.isTypeQueryNode(node)) return checker.getSymbolAtLocation(node.exprName).declarations.flatMap(spelledOut);
  const names = [];
  const isMember = ts.isTypeElement(node) || ts.isClassElement(node) || ts.isEnumMember(node);
  if (isMember && node.name !== undefined && ts.isIdentifier(node.name)) names.push(node.name.text);
  ts.forEachChild(node, (child) => {
    names.push(...spelledOut(child));
  });
  return names;
}

function exportsOf(path) {
  const exports = checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(path)));
  return exports.map((symbol) => [
    symbol.name,
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol,
  ]);
}

const exportedDeclarations = new Set(
  entryPoints.flatMap(({ path }) => exportsOf(path)).flatMap(([, symbol]) => symbol.declarations),
);

/** A type's own members, and those that it inherits from a type of this package that is not exported. */
function membersOf(symbol) {
  assert.ok(symbol.declarations?.length > 0, `${symbol.name} has no declaration`);
  const inherited = checker
    .getDeclaredTypeOfSymbol(symbol)
    .getProperties()
    .flatMap(({ declarations }) => declarations ?? [])
    .filter((declaration) => declaration.getSourceFile().fileName.startsWith(join(ROOT, 'dist')))
    .filter((declaration) => !ts.findAncestor(declaration, (node) => exportedDeclarations.has(node)));
  return [...new Set([...symbol.declarations, ...inherited].flatMap(spelledOut))];
}

/** Only inline code counts: prose has words such as "value" by chance, and an example explains nothing. */
function namesIn(passage) {
  const spans = passage.replace(/^ *```[^]*?^ *```$/gm, '').match(/`[^`]+`/g) ?? [];
  return new Set(spans.flatMap((span) => span.match(/[\w$]+/g) ?? []));
}

function missingFrom(passages, path) {
  const named = passages.map(namesIn);
  return exportsOf(path).flatMap(([name, symbol]) => {
    const nearby = named.filter((names) => names.has(name));
    if (nearby.length === 0) return [name];
    return membersOf(symbol)
      .filter((member) => !nearby.some((names) => names.has(member)))
      .map((member) => `${name}.${member}`);
  });
}

for (const { name, path } of entryPoints) {
  test(`the reference names every export of ${join('mainz', name)}, and their members`, () => {
    assert.ok(name in PASSAGES, 'list the pages that describe this entry point');
    assert.ok(exportsOf(path).length > 0);
    assert.deepEqual(missingFrom(PASSAGES[name], path), []);
  });
}

test('a name that is left only in prose is reported as missing', () => {
  const { path } = entryPoints.find(({ name }) => name === '.');
  const cases = {
    'a function': 'connectThread',
    'a type': 'ConnectOptions',
    'a method': 'Cursor.tryLock',
    'a field of a nested object': 'ClusterStatus.framesSent',
    'a field of a class': 'MainzError.outcomeUnknown',
    'a string in a union': 'NodeState.banned',
    'a string in a constant': 'ErrorCode.TOO_LARGE',
  };
  for (const [kind, name] of Object.entries(cases)) {
    const word = name.split('.').at(-1);
    const passages = PASSAGES['.'].map((passage) => `${passage.replaceAll(word, 'other')}\nProse about ${word}.`);
    assert.ok(missingFrom(passages, path).includes(name), kind);
  }
});

test('a member that is named only beside another type is reported as missing', () => {
  const { path } = entryPoints.find(({ name }) => name === '.');
  const missing = missingFrom(['`LockUser` has `node` and `who`', '`HotKey` has `forMs`'], path);
  assert.deepEqual(
    missing.filter((name) => name.startsWith('LockUser')),
    ['LockUser.forMs'],
  );
});
