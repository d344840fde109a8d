import { existsSync, readdirSync } from 'node:fs';
import { readFile, realpath } from 'node:fs/promises';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, inject, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { filesOf, writeFiles } from './pages';

/** The JSON report, which has the same form in Jest and Vitest. */
type Report = {
  testResults: {
    name: string;
    message: string;
    assertionResults: { fullName: string; status: string; failureMessages: string[] }[];
  }[];
  openHandles?: { stack: string }[];
};

const runners = join(inject('project'), 'runners');
const samples = filesOf('docs/testing.md');
const JEST = ['--detectOpenHandles', '--testTimeout=15000', `--cacheDirectory=${runners}/cache`, '--json'];
let redis: RedisServer;

beforeAll(async () => {
  redis = await startRedis();
  await writeFiles(join(runners, 'docs'), samples);
});

afterAll(() => redis?.stop());

/** Runs a test runner in its project, and gives its report, and why it didn't exit cleanly if it didn't. */
async function runTests(runner: string, args: string[]) {
  const cwd = join(runners, runner);
  const file = join(cwd, 'report.json');
  const env = { PATH: process.env.PATH, REDIS_URL: redis.url };
  const program = join(runners, '../node_modules/.bin', runner);
  const failure = await run(program, [...args, `--outputFile=${file}`], { cwd, env, timeout: 100_000 }).then(
    () => undefined,
    (error: Error) => error,
  );
  if (!existsSync(file)) throw failure;
  return { report: JSON.parse(await readFile(file, 'utf8')) as Report, failure };
}

describe.each([
  { runner: 'jest', suffix: '.test.js', args: JEST },
  { runner: 'vitest', suffix: '.test.mjs', args: ['run', '--reporter=json'] },
])('a project that is tested with $runner', ({ runner, suffix, args }) => {
  const files = [
    ...readdirSync(join(runners, runner), { recursive: true }).map((name) => `${runner}/${String(name)}`),
    ...Object.keys(samples).map((name) => `docs/${name}`),
  ].filter((name) => name.endsWith(suffix));
  let outcome: Awaited<ReturnType<typeof runTests>>;

  beforeAll(async () => {
    outcome = await runTests(runner, args);
  });

  test.each(files)('passes %s', async (file) => {
    const path = await realpath(join(runners, file));
    const result = outcome.report.testResults.find(({ name }) => name === path);
    expect(result?.assertionResults.length, result?.message).toBeGreaterThan(0);
    const failures = result!.assertionResults
      .filter(({ status }) => status !== 'passed')
      .map(({ fullName, failureMessages }) => `${fullName}: ${failureMessages.join('\n')}`);
    expect(failures).toEqual([]);
  });

  // Jest leaves sockets out of its report, but an open one would keep it from exiting.
  test('exits by itself, with no error and no open handle', () => {
    expect((outcome.report.openHandles ?? []).map(({ stack }) => stack)).toEqual([]);
    expect(outcome.failure).toBeUndefined();
  });
});
