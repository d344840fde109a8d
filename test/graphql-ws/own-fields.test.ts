import { setImmediate as turn } from 'node:timers/promises';
import { buildSchema, type GraphQLObjectType } from 'graphql';
import { expect, it, onTestFinished } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { join, listen } from './rig';

const QUERY = 'subscription { post { n head mine tail } }';
const EVENTS = 60;
const common = (n: number) => `${n} é `.repeat(8000);
const own = (user: string, n: number) => `secret of ${user} `.repeat(1 + ((n * 37) % 200));

it.each([false, true])(
  'sends each client only its own field, when slow or resuming too, with compression %s',
  async (perMessageDeflate) => {
    const pubsub = new MemoryPubSub({ durable: { topics: ['posts'] } });
    onTestFinished(() => pubsub.close().then(() => {}));
    const schema = buildSchema(`
      type Post { n: Int, head: String, mine: String, tail: String }
      type Query { unused: Int } type Subscription { post: Post }`);
    let executions = 0;
    Object.assign(schema.getSubscriptionType()!.getFields().post!, {
      subscribe: () => pubsub.asyncIterator('posts'),
      resolve({ n }) {
        executions++;
        return { n, head: common(n), tail: common(-n) };
      },
    });
    const { mine } = (schema.getType('Post') as GraphQLObjectType).getFields();
    mine!.resolve = ({ n }, _, { user }) => own(user, n);
    const context = (ctx) => ({ user: ctx.connectionParams.user });
    const { url } = await listen({ schema, context, scope: () => 'all' }, { ws: { perMessageDeflate } });
    async function open(user: string, cursor?: string) {
      const client = await join(url, { user });
      client.subscribe(user, QUERY, { extensions: { resume: { version: 1, cursor } } });
      const cursors = () =>
        client.messages().flatMap(({ payload }) => payload?.extensions?.resume?.cursor ?? []);
      await until(() => cursor !== undefined || cursors().length > 0, 'a cursor');
      const posts = () => client.messages().flatMap(({ payload }) => payload?.data?.post ?? []);
      const reach = (n: number) =>
        until(() => client.frames.some((text) => text.includes(`{"n":${n},`)), `post ${n}`);
      return { ...client, user, cursors, posts, reach };
    }

    const [fast, other, slow, cut] = await Promise.all(['ada', 'bob', 'cy', 'di'].map((user) => open(user)));
    await pubsub.publish('posts', { n: 0 });
    await Promise.all([fast, other, slow, cut].map((client) => client.reach(0)));
    executions = 0;
    await pubsub.publish('posts', { n: 1 });
    await Promise.all([fast, other, slow, cut].map((client) => client.reach(1)));
    expect(executions).toBe(1);

    slow.socket.pause();
    cut.socket.terminate();
    for (let n = 2; n < EVENTS; n++) await pubsub.publish('posts', { n });
    const resumed = await open('di', cut.cursors().at(-1));
    await fast.reach(EVENTS - 1);
    slow.socket.resume();
    await Promise.all([other, slow, resumed].map((client) => client.reach(EVENTS - 1)));

    for (const client of [fast, other, slow, resumed]) {
      const { user, frames } = client;
      const posts = [...(client === resumed ? cut.posts() : []), ...client.posts()];
      expect(posts).toEqual(
        Array.from({ length: EVENTS }, (_, n) => ({
          n,
          head: common(n),
          mine: own(user, n),
          tail: common(-n),
        })),
      );
      expect(new Set(frames.join().match(/secret of \w+/g))).toEqual(new Set([`secret of ${user}`]));
    }
  },
);

it("sends one socket's results of an event in one write", async () => {
  const pubsub = new MemoryPubSub();
  onTestFinished(() => pubsub.close().then(() => {}));
  const schema = buildSchema(
    'type Post { n: Int, mine: String } type Query { unused: Int } type Subscription { post: Post }',
  );
  let subscribed = 0;
  Object.assign(schema.getSubscriptionType()!.getFields().post!, {
    subscribe: () => (subscribed++, pubsub.asyncIterator('posts')),
    resolve: (post) => post,
  });
  (schema.getType('Post') as GraphQLObjectType).getFields().mine!.resolve = (_, __, { user }) => user;
  const writes = new Map<string, number>();
  function context({ connectionParams: { user }, extra }) {
    const { socket } = extra.request;
    for (const name of writes.has(user) ? [] : ['_write', '_writev']) {
      const write = socket[name].bind(socket);
      socket[name] = (...args) => (writes.set(user, writes.get(user)! + 1), write(...args));
    }
    writes.set(user, 0);
    return { user };
  }
  const { url } = await listen({ schema, context, scope: () => 'all' });
  const clients = await Promise.all(['ada', 'bob'].map((user) => join(url, { user })));
  for (const client of clients)
    for (const id of 'abcde') client.subscribe(id, `subscription { ${id}: post { n mine } }`);
  await until(() => subscribed === 10);
  await turn();
  for (const n of [1, 2]) {
    for (const user of writes.keys()) writes.set(user, 0);
    await pubsub.publish('posts', { n });
    await until(() =>
      clients.every(({ frames }) => frames.filter((text) => text.includes(`"n":${n}`)).length === 5),
    );
  }
  expect([...writes.values()]).toEqual([1, 1]);
});
