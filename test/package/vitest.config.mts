import { defineConfig } from 'vitest/config';

// Apart from `npm test`, because these checks install from the registry.
export default defineConfig({
  test: {
    include: ['test/package/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    // Much of their time goes on waiting for the registry.
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 300_000,
  },
});
