import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, inject, onTestFinished, test } from 'vitest';
import { createWorkspace } from '../../devkit/process';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { filesOf, writeFiles } from './pages';

const cwd = join(inject('project'), 'bundle');
const esm = filesOf('docs/testing.md')['build-esm.mjs']!;
const bannerless = esm.replace(/banner: \{[^]*?\n {2}\},/, '');
const cjs = bannerless.replace("'esm'", "'cjs', minify: true").replace('dist/server.mjs', 'dist/server.cjs');
let redis: RedisServer;

beforeAll(async () => {
  redis = await startRedis();
});

afterAll(() => redis?.stop());

/** Runs a build script, and then its bundle in a folder that has no node_modules. */
async function buildAndRun(script: string, bundle: string) {
  await writeFiles(cwd, { 'build.mjs': script });
  await run(process.execPath, ['build.mjs'], { cwd });
  const { dir, remove } = await createWorkspace();
  onTestFinished(remove);
  await cp(join(cwd, 'dist', bundle), join(dir, bundle));
  return JSON.parse(await run(process.execPath, [bundle, redis.url], { cwd: dir }));
}

test.each([
  ['an ES module', esm, 'server.mjs'],
  ['minified CommonJS', cjs, 'server.cjs'],
])('an application runs when it is bundled as %s, as the docs say', async (_, script, bundle) => {
  expect(await buildAndRun(script, bundle)).toEqual({
    result: { data: { double: 42 } },
    refusal: 'PubSubError CLOSED',
    mqtt: 'function',
  });
});

test('without the banner, an ES module fails with the error that the docs name', async () => {
  await expect(buildAndRun(bannerless, 'server.mjs')).rejects.toThrow(
    /Dynamic require of ".+" is not supported/,
  );
});
