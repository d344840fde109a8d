import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, inject, onTestFinished, test } from 'vitest';
import { createWorkspace } from '../../devkit/process';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { filesOf, writeFiles } from './pages';

const cwd = join(inject('project'), 'bundle');
const scripts = filesOf('docs/testing.md');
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
  ['an ES module', 'build-esm.mjs', 'server.mjs'],
  ['minified CommonJS', 'build-cjs.mjs', 'server.cjs'],
])('an application runs when it is bundled as %s, as the docs say', async (_, script, bundle) => {
  expect(await buildAndRun(scripts[script]!, bundle)).toEqual({
    result: { data: { double: 42 } },
    refusal: 'PubSubError CLOSED',
    mqtt: 'function',
  });
});

test('without the banner, an ES module fails with the error that the docs name', async () => {
  const script = scripts['build-esm.mjs']!.replace(/banner: \{[^]*?\n {2}\},/, '');
  await expect(buildAndRun(script, 'server.mjs')).rejects.toThrow(/Dynamic require of ".+" is not supported/);
});
