import { defineConfig } from 'vitest/config';

const project = (name, test) => ({
  test: { name, root: `${import.meta.dirname}/${name}`, globals: true, testTimeout: 15_000, ...test },
});

export default defineConfig({
  test: {
    // Node loads the shared tests, so that their `require` is the one that a dependency gets.
    server: { deps: { external: [/scenarios\.cjs/] } },
    projects: [
      project('default'),
      project('faked', { setupFiles: ['./setup.mjs'] }),
      project('alias', { alias: { ioredis: 'ioredis-mock' } }),
      // The tests write the samples of docs/testing.md into this folder.
      project('../docs', { include: ['*.test.mjs'], globals: false }),
    ],
  },
});
