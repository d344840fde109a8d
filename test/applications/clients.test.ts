import { join } from 'node:path';
import { runInNewContext } from 'node:vm';
import { gzipSync } from 'node:zlib';
import { beforeAll, describe, expect, inject, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { compile, namedSamplesOf } from './samples';

describe('the samples of docs/history.md', () => {
  const cwd = join(inject('project'), 'clients');
  const files = namedSamplesOf('docs/history.md');
  let compilerOutput: string;

  beforeAll(async () => {
    compilerOutput = await compile(cwd, files);
  });

  test('compile, with no cast', () => {
    expect(Object.keys(files)).toEqual([
      'server.ts',
      'client.ts',
      'sse.ts',
      'apollo.ts',
      'urql.ts',
      'relay.ts',
    ]);
    expect(compilerOutput).toBe('');
    const code = Object.values(files).join('\n');
    expect(code).not.toMatch(/@ts-/);
    expect(code.replace(/\/\/ .*/g, '')).not.toMatch(/\b(as|any)\b/);
  });

  // Side by side, because each mostly waits for graphql-ws to retry.
  test.concurrent.for(['apollo', 'urql', 'relay'])(
    'give %s every event once and in order, across two cuts',
    async (library, { expect, onTestFinished }) => {
      const redis = await startRedis();
      onTestFinished(() => redis.stop());
      const env = { ...process.env, REDIS_URL: redis.url };
      const output = await run(process.execPath, ['scenario.mjs', library], { cwd, env });
      const headlines = ['missed before any event', 'live', 'missed', 'missed too', 'last'];
      expect(JSON.parse(output)).toEqual([
        { refetch: 'News' },
        ...headlines.map((headline) => ({ data: { headline } })),
      ]);
    },
  );
});

describe.each(['esbuild', 'vite'])('/client, bundled for browsers by %s', (bundler) => {
  let bundle: { code: string; sources: string[] };

  beforeAll(async () => {
    const cwd = join(inject('project'), 'browser');
    bundle = JSON.parse(await run(process.execPath, ['build.mjs', bundler], { cwd }));
  });

  test('holds the ES module and nothing else', () => {
    const sources = bundle.sources.filter((source) => !source.endsWith('entry.mjs'));
    expect(sources).not.toEqual([]);
    expect(sources.filter((source) => !source.includes('graphql-redis-pubsub/dist/esm/client/'))).toEqual([]);
  });

  test('is at most 3 KB, minified and gzipped', () => {
    expect(gzipSync(bundle.code).length).toBeLessThanOrEqual(3000);
  });

  test("runs without Node's globals", () => {
    const { withResume } = runInNewContext(`${bundle.code}; bundled`, {
      setTimeout,
      clearTimeout,
      setInterval,
      clearInterval,
    });
    const sent: unknown[] = [];
    const plain = { on() {}, subscribe: (payload) => (sent.push(payload), () => {}) };
    const unsubscribe = withResume(plain).subscribe({ query: 'subscription { n }' }, {});
    unsubscribe();
    expect(sent).toEqual([
      {
        query: 'subscription { n }',
        extensions: { resume: { version: 1, patches: true, edits: true, heartbeat: 15_000 } },
      },
    ]);
  });
});
