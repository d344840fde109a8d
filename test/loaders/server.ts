// A GraphQL server for end-to-end.test.ts. Its parent holds the database, and is told the port.
import type { AddressInfo } from 'node:net';
import DataLoader from 'dataloader';
import { buildSchema, type GraphQLFieldResolver, type GraphQLObjectType } from 'graphql';
import { WebSocketServer } from 'ws';
import { RedisPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { useServer } from '../../src/graphql-ws';
import { createLoaders } from '../../src/loaders';
import type { Query } from './database';

type Row = { id: number; [column: string]: string | number };
type Context = { tenant: string };

const [redisUrl, execution] = process.argv.slice(2);
const pubsub = new RedisPubSub({ connection: redisUrl });

const waiting = new Map<number, (rows: Row[]) => void>();
let lastId = 0;
process.on('message', ({ id, rows }: { id: number; rows: Row[] }) => {
  waiting.get(id)!(rows);
  waiting.delete(id);
});

function ask(caller: string, sql: string, values: Query['values']) {
  return new Promise<Row[]>((resolve) => {
    waiting.set(++lastId, resolve);
    process.send!({ id: lastId, caller, sql, values } satisfies Query);
  });
}

const rowsOf = (table: string) => () =>
  new DataLoader(async (ids: readonly number[]) => {
    const rows = await ask(table, `SELECT * FROM ${table} WHERE id IN (${ids.map(() => '?').join()})`, [
      ...ids,
    ]);
    return ids.map((id) => rows.find((row) => row.id === id));
  });

const scope = (context: Context) => context.tenant;
// The shared loaders must outlast a pause of a loaded machine.
const loaders = createLoaders(
  { posts: rowsOf('posts'), users: rowsOf('users') },
  { scope, shareTtl: 30_000 },
);

const schema = buildSchema(`
  type User { id: Int!, name: String! }
  type Post { id: Int!, title: String!, author: User!, editor: User! }
  type Query { subscriptions: Int!, executions: Int! }
  type Mutation { retitle(id: Int!, title: String!, share: Boolean!): Boolean! }
  type Subscription { post: Post! }
`);

function resolve(type: string, field: string, resolver: GraphQLFieldResolver<Row, Context>) {
  (schema.getType(type) as GraphQLObjectType).getFields()[field].resolve = resolver;
}

let subscriptions = 0;
let executions = 0;
schema.getSubscriptionType()!.getFields().post.subscribe = () => {
  subscriptions++;
  return pubsub.asyncIterator('posts');
};
resolve('Query', 'subscriptions', () => subscriptions);
resolve('Query', 'executions', () => executions);
resolve('Subscription', 'post', ({ id }, _, context, info) => {
  executions++;
  return loaders.for(context, info).posts.load(id);
});
for (const role of ['author', 'editor']) {
  resolve('Post', role, (post, _, context, info) =>
    loaders.for(context, info).users.load(Number(post[role])),
  );
}
resolve('Mutation', 'retitle', async (_, { id, title, share }, context, info) => {
  const { posts, users } = loaders.for(context, info);
  // This loads what a permission check would.
  const before = (await posts.load(id))!;
  await users.loadMany([Number(before.author), Number(before.editor)]);
  const [after] = await ask('update', 'UPDATE posts SET title = ? WHERE id = ? RETURNING *', [title, id]);
  posts.clear(id).prime(id, after);
  await pubsub.publish('posts', share ? loaders.share(context, { id }) : { id });
  return true;
});

const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
useServer(
  {
    schema,
    context: (): Context => ({ tenant: 'acme' }),
    ...(execution === 'shared' && { subscribe: createSubscribe({ scope }) }),
  },
  server,
);
server.on('listening', () => process.send!((server.address() as AddressInfo).port));
process.on('disconnect', () => process.exit());
