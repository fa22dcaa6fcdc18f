import { dirname, relative, resolve, sep } from 'node:path';
import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

// Each layer may import only from itself and from those after it. `index` is index.ts.
const LAYERS = ['perf', 'cli', 'bench', 'index', 'workers', 'net', 'recipes', 'engine', 'api'];

// The simulator runs these layers as they are, so they may use only packages that do no I/O.
const PACKAGES = {
  engine: ['node:crypto', 'zod'],
  api: ['fastest-levenshtein', 'node:crypto', 'node:events', 'node:timers/promises'],
};

// What a client loads, and all that this may import.
const CLIENT = /^net\/(client|protocol)\//;
const CLIENT_MAY_IMPORT =
  /^(api\/|engine\/(wire\/frame|store\/key\.)|net\/(client\/|protocol\/|user-files\/text-file|address\.|poll-backoff\.))/;

// One statement does one thing.
const PLAIN_STATEMENTS = [
  {
    selector: 'AssignmentExpression:not(ExpressionStatement > *, ForStatement > .init, ForStatement > .update)',
    message: 'Give the assignment a statement of its own.',
  },
  { selector: 'SequenceExpression', message: 'Write a statement for each part of the comma expression.' },
  {
    selector: ':matches(ReturnStatement, ArrowFunctionExpression) > UnaryExpression[operator="void"]',
    message: 'Write the call as a statement, and return after it.',
  },
];

function pathOf(path) {
  return relative(import.meta.dirname, path).replaceAll(sep, '/');
}

function layerOf(path) {
  const [first, second] = relative(import.meta.dirname, path).split(sep);
  return (first === 'dist' ? second : first).replace(/\.[jt]s$/, '');
}

/** `name` is undefined if it is computed. */
function objectionTo(name, filename, isTypeOnly) {
  const from = layerOf(filename);
  if (/^(\.|mainz(\/|$))/.test(name)) {
    const to = name.startsWith('.')
      ? layerOf(resolve(dirname(filename), name))
      : name === 'mainz'
        ? 'index'
        : 'recipes';
    const target = name.startsWith('.') ? pathOf(resolve(dirname(filename), name)) : name;
    if (CLIENT.test(pathOf(filename)) && !CLIENT_MAY_IMPORT.test(target))
      return `The client stands alone, so it may not import ${target}.`;
    if (LAYERS.includes(from) && LAYERS.indexOf(to) >= LAYERS.indexOf(from)) return undefined;
    return `${from} may not import ${to}. Imports point one way: ${LAYERS.join(' → ')}.`;
  }
  if (isTypeOnly || (PACKAGES[from]?.includes(name) ?? true)) return undefined;
  return `${from} does no I/O, so its only packages are ${PACKAGES[from].join(', ')}.`;
}

// The built-in no-restricted-imports sees neither import() nor where a relative path leads.
const importDirection = {
  create: (context) => ({
    'ImportDeclaration, ImportExpression, TSImportType, ExportAllDeclaration, ExportNamedDeclaration[source]'(node) {
      const name = node.source.value ?? node.source.quasis?.[0].value.cooked;
      const message = objectionTo(name, context.filename, node.importKind === 'type');
      if (message !== undefined) context.report({ node, message });
    },
  }),
};

export default [
  { ignores: ['dist'] },
  js.configs.recommended,
  { ignores: ['dashboard/**'], languageOptions: { globals: globals.node } },
  { files: ['dashboard/**'], languageOptions: { globals: globals.browser } },
  { rules: { 'no-restricted-syntax': ['error', ...PLAIN_STATEMENTS] } },
  ...typescript.configs.strict.map((config) => ({ ...config, files: ['**/*.ts'] })),
  {
    files: ['**/*.ts'],
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/consistent-type-imports': ['error', { disallowTypeAnnotations: false }],
      // Flags and layouts are enums, so that the compiler writes them out.
      '@typescript-eslint/no-duplicate-enum-values': 'off',
      '@typescript-eslint/prefer-literal-enum-member': 'off',
    },
  },
  {
    files: ['**/*.ts', ...LAYERS.map((layer) => `${layer}/**/*.js`)],
    plugins: { mainz: { rules: { 'import-direction': importDirection } } },
    rules: { 'mainz/import-direction': 'error' },
  },
  {
    files: ['engine/**/*.ts'],
    rules: { 'no-restricted-globals': ['error', 'process', 'console', 'fetch', 'setTimeout', 'setInterval'] },
  },
];
