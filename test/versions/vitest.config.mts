import { defineConfig } from 'vitest/config';
import { base } from '../../vitest.config.mts';

// Apart from `npm test`, because these need micromamba to fetch other servers.
export default defineConfig({
  ...base,
  test: {
    ...base.test,
    include: ['test/versions/**/*.test.ts'],
    exclude: [],
    // The cells start workers of their own.
    maxWorkers: 3,
    maxConcurrency: 2,
    testTimeout: 330_000,
    hookTimeout: 330_000,
  },
});
