import { createRequire } from 'node:module';
import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.mts';

const require = createRequire(import.meta.url);

// graphql17.test.ts runs this under a Node that graphql 17 supports.
export default defineConfig({
  resolve: { alias: [{ find: /^graphql$/, replacement: require.resolve('graphql17') }] },
  test: {
    ...base.test,
    include: ['test/execution/**/*.test.ts', 'test/loaders/{sets,share}.test.ts'],
    setupFiles: 'test/versions/graphql17.setup.mjs',
  },
});
