import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import typescript from 'typescript-eslint';

const simulated = 'Protocol code takes its clock and randomness as arguments, so that the simulation can replay it.';

/** As `no-floating-promises`, for a generator of steps, which does nothing unless it is run. */
const noDroppedSteps = {
  create: (context) => ({
    ':matches(ExpressionStatement, UnaryExpression[operator="void"]) > CallExpression'(node) {
      if (context.sourceCode.parserServices.getTypeAtLocation(node).symbol?.name.match(/^(Generator|Iterable)$/))
        context.report({ node, message: 'These steps are never run; use runSteps or yield*.' });
    },
  }),
};

export default defineConfig(
  { ignores: ['dist', 'build', 'build-*'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node }, rules: { eqeqeq: ['error', 'smart'], 'prefer-const': 'error' } },
  { files: ['test/**'], languageOptions: { globals: globals.mocha } },
  {
    files: ['src/**/*.ts'],
    extends: [typescript.configs.strictTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { fedfs: { rules: { 'no-dropped-steps': noDroppedSteps } } },
    rules: {
      'fedfs/no-dropped-steps': 'error',
      '@typescript-eslint/no-confusing-void-expression': ['error', { ignoreArrowShorthand: true }],
      '@typescript-eslint/restrict-template-expressions': ['error', { allowNumber: true }],
      // Code that few runs need is loaded on first use, in a form that the bundler can follow.
      '@typescript-eslint/no-require-imports': 'off',
      // State changes at any await, which the compiler's narrowing does not know.
      '@typescript-eslint/no-unnecessary-condition': 'off',
    },
  },
  {
    files: ['src/{net/rpc,cluster,server/manager,server/home,federal}/**/*.ts'],
    rules: {
      'no-restricted-globals': [
        'error',
        ...['setTimeout', 'setInterval', 'setImmediate', 'Date', 'performance'].map((name) => ({
          name,
          message: simulated,
        })),
      ],
      'no-restricted-properties': ['error', { object: 'Math', property: 'random', message: simulated }],
    },
  },
);
