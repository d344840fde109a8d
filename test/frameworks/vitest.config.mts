import { defineConfig } from 'vitest/config';

// Apart from `npm test`, because these install whole frameworks from the registry, and need Chromium.
export default defineConfig({
  test: {
    include: ['test/frameworks/**/*.test.ts'],
    globalSetup: ['test/support/global-setup.ts', 'test/frameworks/pack-once.ts'],
    // One example's build would otherwise take the cores from another example's browser.
    fileParallelism: false,
    testTimeout: 60_000,
    hookTimeout: 300_000,
    expect: { poll: { timeout: 20_000 } },
  },
});
