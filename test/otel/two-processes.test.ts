import { type ChildProcess, fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { redactRedisCommand } from '../../src/otel';

const SECRET = 'hunter2';
let redis: RedisServer;
let servers: ChildProcess[];

beforeAll(async () => {
  redis = await startRedis();
  const options = { execArgv: ['--require', 'tsx/cjs'] };
  servers = [0, 1].map(() => fork(join(__dirname, 'traced-server.cjs'), [redis.url], options));
});

afterAll(async () => {
  await Promise.all(servers.filter((server) => server.kill()).map((server) => once(server, 'exit')));
  await redis.stop();
});

async function ask(server: number, command: string, argument?: object) {
  servers[server]!.send([command, argument]);
  return (await once(servers[server]!, 'message'))[0].result;
}

/** Runs a mutation in one process and a subscription in the other, and gives the spans of both. */
async function exchange(topic: string, settings: { redacts: boolean; sharded: boolean }): Promise<any[]> {
  await Promise.all([ask(0, 'reset', settings), ask(1, 'reset', settings)]);
  await ask(1, 'subscribe', { topic });
  expect(await ask(0, 'send', { topic, text: SECRET })).toEqual({ data: { send: true } });
  expect(await ask(1, 'read')).toEqual({ data: { sent: SECRET } });
  return [...(await ask(0, 'spans')), ...(await ask(1, 'spans'))];
}

test.each([
  ['plain', 'publish', { redacts: false, sharded: false }],
  ['plain', 'spublish', { redacts: false, sharded: true }],
  ['plain', 'publish', { redacts: true, sharded: false }],
  ['durable', 'evalsha', { redacts: true, sharded: false }],
])(
  'one trace runs from a mutation to a resolver over a %s topic, by %s, and holds no payload (%j)',
  async (topic, command, settings) => {
    const spans = await exchange(topic, settings);
    const ancestry = (span) =>
      span ? [...ancestry(spans.find(({ spanId }) => spanId === span.parent)), span.name] : [];
    const producer = ['mutation', 'graphql.resolve send', 'publish'];
    expect(ancestry(spans.find(({ name }) => name === 'load'))).toEqual([
      ...producer,
      'process',
      'subscription',
      'load',
    ]);
    expect(ancestry(spans.find(({ attributes }) => attributes['db.operation.name'] === command))).toEqual([
      ...producer,
      command,
    ]);
    expect(JSON.stringify(spans)).not.toContain(SECRET);
  },
);

test("without redactRedisCommand, the ioredis instrumentation records a durable topic's payloads", async () => {
  const spans = await exchange('durable', { redacts: false, sharded: false });
  const leaking = spans.filter((span) => JSON.stringify(span).includes(SECRET));
  expect(leaking.map(({ name }) => name)).toEqual(['evalsha']);
});

test.each([
  ['evalsha', ['abc', '2', 'a', 'b', SECRET], 'evalsha abc 2 a b [1 other arguments]'],
  ['EVAL', [`return '${SECRET}'`, 0, SECRET], 'EVAL [script] 0 [1 other arguments]'],
  ['set', ['key', Buffer.from(SECRET)], 'set key [1 other arguments]'],
  ['auth', [SECRET], 'auth [1 other arguments]'],
  ['info', [], 'info'],
])('redactRedisCommand shows no data of %s', (name, args, expected) => {
  expect(redactRedisCommand(name, args)).toBe(expected);
});
