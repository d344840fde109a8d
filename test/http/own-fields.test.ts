import { buildSchema, type GraphQLObjectType } from 'graphql';
import { expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { MULTIPART, overHttp, serve, SSE } from './rig';

const EVENTS = 30;
const common = (n: number) => `${n} é `.repeat(n % 2 ? 8000 : 20);
const own = (user: string, n: number) => `secret of ${user}\n`.repeat(1 + ((n * 37) % 200));

it('sends each response only its own field, as events or in parts, and when it is slow', async () => {
  const schema = buildSchema(`
    type Post { head: String, mine: String, tail: String }
    type Query { unused: Int } type Subscription { post: Post }`);
  const counts = { subscribed: 0, executions: 0 };
  Object.assign(schema.getSubscriptionType()!.getFields().post!, {
    subscribe: () => (counts.subscribed++, pubsub.asyncIterator('posts')),
    resolve: ({ n }) => (counts.executions++, { n, head: common(n), tail: common(-n) }),
  });
  (schema.getType('Post') as GraphQLObjectType).getFields().mine!.resolve = ({ n }, _, { user }) =>
    own(user, n);
  const context = (_ctx, _id, { extensions }) => ({ user: extensions.user });
  const { url, pubsub } = await serve({ schema, context, scope: () => 'all' }, { engine: {} });
  const users = ['ada', 'bob', 'cy', 'di'];
  const clients = users.map((user, index) =>
    overHttp(url, index % 2 ? SSE : MULTIPART, {
      query: 'subscription { post { head mine tail } }',
      extensions: { user },
    }),
  );
  const reach = (count: number, some = clients) =>
    until(() => some.every(({ results }) => results.length === count));
  await until(() => counts.subscribed === users.length && clients.every(({ status }) => status === 200));

  for (const n of [0, 1]) {
    counts.executions = 0;
    await pubsub.publish('posts', { n });
    await reach(n + 1);
  }
  expect(counts.executions).toBe(1);
  for (const slow of clients.slice(2)) slow.pause();
  for (let n = 2; n < EVENTS; n++) await pubsub.publish('posts', { n });
  await reach(EVENTS, clients.slice(0, 2));
  for (const slow of clients.slice(2)) slow.resume();
  await reach(EVENTS);

  for (const [index, { results, text }] of clients.entries()) {
    const user = users[index]!;
    expect(results.map(({ data }) => data.post)).toEqual(
      Array.from({ length: EVENTS }, (_, n) => ({ head: common(n), mine: own(user, n), tail: common(-n) })),
    );
    expect(new Set(text.match(/secret of \w+/g))).toEqual(new Set([`secret of ${user}`]));
  }
});
