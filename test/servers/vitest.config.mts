import { defineConfig } from 'vitest/config';

// Apart from `npm test`, because it installs every server from the registry.
export default defineConfig({
  test: {
    include: ['test/servers/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    testTimeout: 120_000,
    hookTimeout: 300_000,
  },
});
