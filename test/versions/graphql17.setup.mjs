import { createRequire, registerHooks } from 'node:module';
import { versionInfo } from 'graphql';
import { expect } from 'vitest';

const require = createRequire(import.meta.url);

// The alias reaches only our own files. Libraries are loaded by Node, and must get the same copy.
const url = new URL(require.resolve('graphql17'), 'file:').href;
registerHooks({
  resolve: (specifier, context, next) =>
    specifier === 'graphql'
      ? { url, shortCircuit: true }
      : next(specifier.replace(/^graphql\//, 'graphql17/'), context),
});

// If either stopped working, every test would pass on graphql 16.
expect([versionInfo.major, require('graphql').versionInfo.major]).toEqual([17, 17]);
