import { defineConfig } from 'vitest/config';

// Apart from `npm test`, because the applications install from the registry.
export default defineConfig({
  test: {
    include: ['test/applications/*.test.ts'],
    globalSetup: ['test/support/global-setup.ts', 'test/applications/install.ts'],
    maxWorkers: 2,
    testTimeout: 120_000,
    hookTimeout: 180_000,
  },
});
