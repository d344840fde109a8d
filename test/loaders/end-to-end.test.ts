import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { type Client, createClient } from 'graphql-ws';
import { Redis } from 'ioredis';
import { afterAll, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { range } from '../support/messages';
import { openDatabase } from './database';

const SUBSCRIBERS_PER_SERVER = 1000;
const SOCKETS_PER_SERVER = 20;

type Rows = { title: string; author: string; editor: string };

// Some ask only for the author and some only for the editor, so one query for users needs a batch across operations.
const OPERATIONS: [selection: string, expected: (rows: Rows) => object][] = [
  ['title', ({ title }) => ({ title })],
  ['id title', ({ title }) => ({ id: 1, title })],
  ['author { name }', ({ author }) => ({ author: { name: author } })],
  ['editor { name }', ({ editor }) => ({ editor: { name: editor } })],
  ['title author { name }', ({ title, author }) => ({ title, author: { name: author } })],
  ['title editor { id name }', ({ title, editor }) => ({ title, editor: { id: 2, name: editor } })],
  ['author { id } editor { name }', ({ editor }) => ({ author: { id: 1 }, editor: { name: editor } })],
  ['heading: title by: author { name }', ({ title, author }) => ({ heading: title, by: { name: author } })],
  ['... on Post { id author { name } }', ({ author }) => ({ id: 1, author: { name: author } })],
  ['__typename title editor { id }', ({ title }) => ({ __typename: 'Post', title, editor: { id: 2 } })],
];

const ONE_EACH = { posts: 1, users: 1 };
const MUTATION = { posts: 1, users: 1, update: 1 };

async function request(client: Client, query: string) {
  for await (const { data, errors } of client.iterate({ query })) {
    expect(errors).toBeUndefined();
    return data;
  }
}

describe.each(['separate', 'shared'])('two servers of 1,000 subscribers, with %s execution', (execution) => {
  const database = openDatabase();
  const cleanups: (() => unknown)[] = [() => database.sqlite.close()];
  const inboxes: { results: unknown[]; expected: (rows: Rows) => object }[] = [];
  let publisher: Redis;
  let clients: Record<'a' | 'b', Client>;

  async function startServer(name: string, redisUrl: string) {
    const child = fork(join(__dirname, 'server.ts'), [redisUrl, execution], {
      execArgv: ['--require', 'tsx/cjs'],
    });
    cleanups.push(() => child.kill('SIGKILL'));
    database.serve(name, child);
    const [port] = await once(child, 'message');
    const sockets = range(SOCKETS_PER_SERVER).map(() =>
      createClient({ url: `ws://127.0.0.1:${port}`, webSocketImpl: WebSocket, retryAttempts: 0 }),
    );
    cleanups.push(() => Promise.all(sockets.map(async (socket) => socket.dispose())));
    for (const n of range(SUBSCRIBERS_PER_SERVER)) {
      const [selection, expected] = OPERATIONS[n % OPERATIONS.length];
      const results: unknown[] = [];
      const keep = (result: unknown) => void results.push(result);
      inboxes.push({ results, expected });
      sockets[Math.floor(n / OPERATIONS.length) % sockets.length].subscribe(
        { query: `subscription { post { ${selection} } }` },
        { next: keep, error: keep, complete() {} },
      );
    }
    await until(
      async () => (await request(sockets[0], '{ subscriptions }'))!.subscriptions === SUBSCRIBERS_PER_SERVER,
      'every subscription',
      40_000,
    );
    return sockets[0];
  }

  /** Waits for one event, and checks what every subscriber made of it. */
  async function expectEveryoneToSee(rows: Rows) {
    await until(() => inboxes.every(({ results }) => results.length > 0), 'the event', 20_000);
    expect(inboxes.map(({ results }) => results.splice(0))).toEqual(
      inboxes.map(({ expected }) => [{ data: { post: expected(rows) } }]),
    );
  }

  function write(rows: Rows) {
    database.sqlite.run('UPDATE posts SET title = ?', [rows.title]);
    database.sqlite.run('UPDATE users SET name = iif(id = 1, ?, ?)', [rows.author, rows.editor]);
  }

  const announce = () => publisher.publish('posts', JSON.stringify({ id: 1 }));
  const retitle = (server: 'a' | 'b', title: string, share: boolean) =>
    request(clients[server], `mutation { retitle(id: 1, title: "${title}", share: ${share}) }`);
  const original = { title: 'Draft', author: 'Ada', editor: 'Grace' };

  beforeAll(async () => {
    const redis = await startRedis();
    cleanups.push(() => redis.stop());
    publisher = new Redis(redis.url);
    cleanups.push(() => publisher.disconnect());
    const [a, b] = await Promise.all([startServer('a', redis.url), startServer('b', redis.url)]);
    clients = { a, b };
    await until(async () => (await publisher.pubsub('NUMSUB', 'posts'))[1] === 2, 'both servers to listen');
  });

  beforeEach(() => {
    write(original);
    database.takeCounts();
  });

  afterAll(async () => {
    for (const cleanup of cleanups.reverse()) await cleanup();
  });

  test('rows changed between two equal events are seen changed', async () => {
    await announce();
    await expectEveryoneToSee(original);
    const changed = { title: 'Final', author: 'Ada Lovelace', editor: 'Grace Hopper' };
    write(changed);
    await announce();
    await expectEveryoneToSee(changed);
  });

  test('each event costs one query per loader and process', async () => {
    const executions = async () => Number((await request(clients.a, '{ executions }'))!.executions);
    for (const _ of range(3)) {
      const before = await executions();
      await announce();
      await expectEveryoneToSee(original);
      expect(database.takeCounts()).toEqual({ a: ONE_EACH, b: ONE_EACH });
      expect((await executions()) - before).toBe(
        execution === 'shared' ? OPERATIONS.length : SUBSCRIBERS_PER_SERVER,
      );
    }
  });

  test('without share, the process of the mutation loads the rows again', async () => {
    await retitle('a', 'Unshared', false);
    await expectEveryoneToSee({ ...original, title: 'Unshared' });
    expect(database.takeCounts()).toEqual({ a: { posts: 2, users: 2, update: 1 }, b: ONE_EACH });
  });

  test.each([
    ['a', 'b'],
    ['b', 'a'],
  ] as const)('with share, the event costs no query on %s, which ran the mutation', async (own, other) => {
    await retitle(own, 'Shared', true);
    await expectEveryoneToSee({ ...original, title: 'Shared' });
    expect(database.takeCounts()).toEqual({ [own]: MUTATION, [other]: ONE_EACH });
  });

  test('the event after a shared one is fresh', async () => {
    await retitle('a', 'Shared', true);
    await expectEveryoneToSee({ ...original, title: 'Shared' });
    const changed = { title: 'Later', author: 'Augusta', editor: 'Amazing Grace' };
    write(changed);
    await announce();
    await expectEveryoneToSee(changed);
  });
});
