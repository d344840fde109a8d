// An application that has graphql 15 and node-redis 4 for its own use adds the package, with no override.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { run } from '../../devkit/run';
import { compile, SETUPS } from './consumers';
import { pack } from './pack';
import { createProject, install } from './project';

/** The lowest that `graphql-subscriptions`, which every installation has, accepts. */
const GRAPHQL = '15.7.2';

const APPLICATION = `
import DataLoader from 'dataloader';
import { buildSchema, type ExecutionResult, parse, subscribe, version } from 'graphql';
import { RedisPubSub, withFilter } from 'graphql-redis-pubsub';
import { createLoaders } from 'graphql-redis-pubsub/loaders';

async function main() {
  const pubsub = new RedisPubSub<{ said: { room: string; author: number } }>({ connection: process.argv[2] });
  // @ts-expect-error
  void (() => pubsub.publish('said', 7));
  const loaders = createLoaders({
    name: () => new DataLoader(async (ids: readonly number[]) => ids.map((id) => 'user ' + id)),
  });
  const events = pubsub.asyncIterator('said');
  await events.ready();

  const schema = buildSchema('type Query { ok: Int } type Subscription { author(room: String!): String }');
  const field = schema.getSubscriptionType()!.getFields().author!;
  field.subscribe = withFilter(() => events, (said, args) => said.room === args!.room);
  field.resolve = (said, _, context, info) => loaders.for(context, info).name.load(said.author);

  const document = parse('subscription { author(room: "a") }');
  const results = (await subscribe({ schema, document, contextValue: {} })) as AsyncIterableIterator<ExecutionResult>;
  const first = results.next();
  await pubsub.publish('said', { room: 'b', author: 1 });
  await pubsub.publish('said', { room: 'a', author: 2 });
  console.log(JSON.stringify([version, (await first).value]));
  await results.return!();
  await pubsub.close();
}
void main();`;

let temp: string;
let project: string;
let redis: RedisServer;

const node = (...args: string[]) => run(process.execPath, args, { cwd: project });

beforeAll(async () => {
  temp = await mkdtemp(join(tmpdir(), 'older-peers-'));
  const own = ['--save-exact', `graphql@${GRAPHQL}`, 'redis@4', 'dataloader@2', '@types/node@20'];
  let tarball: string;
  [redis, tarball, project] = await Promise.all([
    startRedis(),
    pack(temp),
    createProject(join(temp, 'project'), own),
  ]);
  await install(project, [tarball]);
});

afterAll(async () => {
  await redis?.stop();
  await rm(temp, { recursive: true });
});

test('npm keeps the older versions, and finds no conflict', async () => {
  const { dependencies } = JSON.parse(await run('npm', ['ls', '--all', '--json'], { cwd: project }));
  expect(dependencies.graphql.version).toBe(GRAPHQL);
  expect(dependencies.redis.version).toMatch(/^4\./);
});

test('a subscription through the root entry compiles, with library checks on, and runs', async () => {
  const setup = SETUPS.find(({ version, resolution }) => version === 7 && resolution === 'node16')!;
  const emit = { noEmit: false, rootDir: '.', outDir: '../built' };
  expect(await compile(project, setup, { 'application.cts': APPLICATION }, emit)).toEqual([]);
  expect(JSON.parse(await node('built/application.cjs', redis.url))).toEqual([
    GRAPHQL,
    { data: { author: 'user 2' } },
  ]);
});

test.each(['execution', 'graphql-ws', 'jit'])('/%s refuses to load, and names the cause', async (subpath) => {
  await writeFile(join(project, 'load.mjs'), `import 'graphql-redis-pubsub/${subpath}';`);
  await expect(node('load.mjs')).rejects.toThrow(
    `need graphql 16.6 or later, but graphql ${GRAPHQL} is installed`,
  );
});
