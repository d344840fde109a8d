import { defineConfig } from 'vitest/config';
import { base } from '../../vitest.config.mts';

// Apart from `npm test`, because these need Chromium.
export default defineConfig({
  ...base,
  test: {
    ...base.test,
    include: ['test/browser/**/*.test.ts'],
    exclude: [],
    testTimeout: 90_000,
    expect: { poll: { timeout: 20_000 } },
  },
});
