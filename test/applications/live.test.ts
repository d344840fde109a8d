import { join } from 'node:path';
import { beforeAll, expect, inject, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { compile, namedSamplesOf } from './samples';

const cwd = join(inject('project'), 'live');
let compilerOutput: string;
let env: NodeJS.ProcessEnv;

beforeAll(async () => {
  compilerOutput = await compile(cwd, {
    ...namedSamplesOf('docs/live-queries.md'),
    'relay.ts': namedSamplesOf('docs/history.md')['relay.ts']!,
    // The scenario chooses the client.
    'client.ts': "declare const stream: import('graphql-ws').Client; export const wsClient = stream;",
  });
  const redis = await startRedis();
  env = { ...process.env, REDIS_URL: redis.url };
  return () => redis.stop();
});

test('the samples of docs/live-queries.md compile', () => {
  expect(compilerOutput).toBe('');
});

const cases = ['apollo', 'urql', 'relay'].flatMap((library) =>
  ['WebSocket', 'SSE'].flatMap((transport) =>
    ['plain', 'withResume'].map((client) => [library, transport, client]),
  ),
);
cases.push(['EventSource', 'SSE', 'plain']);

test.each(cases)(
  'a board in %s stays right over %s, with the %s client',
  async (library, transport, client) => {
    const output = await run(
      process.execPath,
      ['--experimental-eventsource', 'scenario.mjs', library, transport, client],
      { cwd, env },
    );
    expect(JSON.parse(output)).toEqual({ patches: client === 'plain' ? 0 : 4, gaps: [] });
  },
);
