import js from '@eslint/js';
import globals from 'globals';
import typescript from 'typescript-eslint';

// Each layer may import only from itself and from those before it.
const layers = ['api', 'engine', 'net', 'workers', 'bench', 'cli'];

const importDirection = layers.slice(0, -1).map((layer, index) => ({
  files: [`${layer}/**/*.ts`],
  rules: {
    'no-restricted-imports': [
      'error',
      {
        patterns: [
          {
            regex: `^(\\.\\./)+(${layers.slice(index + 1).join('|')})/`,
            message: `Imports point one way: ${layers.toReversed().join(' → ')}.`,
          },
        ],
      },
    ],
  },
}));

export default [
  { ignores: ['dist'] },
  js.configs.recommended,
  { ignores: ['dashboard/**'], languageOptions: { globals: globals.node } },
  { files: ['dashboard/**'], languageOptions: { globals: globals.browser } },
  ...typescript.configs.strict.map((config) => ({ ...config, files: ['**/*.ts'] })),
  {
    files: ['**/*.ts'],
    rules: { '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }] },
  },
  ...importDirection,
];
