import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

const require = createRequire(import.meta.url);

export default defineConfig({
  // Libraries load graphql's CommonJS build, and it refuses a schema made by a second copy.
  resolve: { alias: [{ find: /^graphql$/, replacement: require.resolve('graphql') }] },
  test: {
    include: ['test/**/*.test.ts'],
    exclude: [
      'test/applications/**',
      'test/browser/**',
      'test/frameworks/**',
      'test/package/**',
      'test/servers/**',
      'test/versions/**',
    ],
    globalSetup: 'test/support/global-setup.ts',
    // The default leaves a core free, but many of these tests wait for servers.
    maxWorkers: Math.min(availableParallelism() + 1, 8),
    // These only end a test that hangs. On a busy machine, a compiler or a failover takes several times as long.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    coverage: { include: ['src/**'] },
  },
});
