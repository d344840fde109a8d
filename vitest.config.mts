import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';
import { BaseSequencer, type TestSpecification } from 'vitest/node';
import { COMPILED_FILES, compiledSource, filesThatControlModules } from './test/support/compiled-source.mts';

const require = createRequire(import.meta.url);

/** Without an earlier run to go by, Vitest starts with the largest files, but many of the slowest are small. */
class SlowFilesFirst extends BaseSequencer {
  override async sort(files: TestSpecification[]) {
    const isSlow = ({ moduleId }: TestSpecification) =>
      /contract|examples|faults|failover|closing/.test(moduleId);
    return (await super.sort(files)).toSorted((a, b) => Number(isSlow(b)) - Number(isSlow(a)));
  }
}

/** What the suites that run the checkout's source have in common. */
export const base = defineConfig({
  // Libraries load graphql's CommonJS build, and it refuses a schema made by a second copy.
  resolve: { alias: [{ find: /^graphql$/, replacement: require.resolve('graphql') }] },
  test: {
    globalSetup: 'test/support/global-setup.ts',
    // The default leaves a core free, but these tests spend half of their time waiting for servers.
    maxWorkers: Math.min(2 * availableParallelism() + 1, 8),
    sequence: { sequencer: SlowFilesFirst },
    // Each file starts a process, which would collect garbage many times as its heap grew.
    execArgv: ['--min-semi-space-size=16'],
    // These only end a test that hangs. On a busy machine, a compiler or a failover takes several times as long.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    coverage: { include: ['src/**'] },
  },
});

/** A suite whose files load the compiled source, except for those that control modules. */
export function suite(folder: string, exclude: string[] = []) {
  // These belong to the whole run. In a project, `maxWorkers` would override the command line.
  const { globalSetup, maxWorkers, sequence, coverage, ...test } = base.test!;
  const controlling = filesThatControlModules().filter((file) => file.startsWith(`${folder}/`));
  const compiled = {
    name: 'compiled',
    include: [`${folder}/**/*.test.ts`],
    exclude: [...exclude, ...controlling],
    server: { deps: { external: [COMPILED_FILES] } },
  };
  const projects = [
    { ...base, plugins: [compiledSource()], test: { ...test, ...compiled } },
    { ...base, test: { ...test, name: 'source', include: controlling, exclude } },
  ];
  return defineConfig({ test: { globalSetup, maxWorkers, sequence, coverage, projects } });
}

export default suite('test', [
  'test/applications/**',
  'test/browser/**',
  'test/combinations/**',
  'test/frameworks/**',
  'test/package/**',
  'test/redis/faults/**',
  'test/servers/**',
  'test/versions/**',
]);
