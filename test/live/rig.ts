// An issue tracker with live queries, on both transports. On Redis, invalidations come from a second engine.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { buildSchema, GraphQLError, type GraphQLObjectType } from 'graphql';
import { expect, onTestFinished } from 'vitest';
import { WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { useServer } from '../../src/graphql-ws';
import { createHandler } from '../../src/http';
import { createLive, liveTypeDefs } from '../../src/live';
import { overHttp, overWebSocket, type Received, SSE } from '../http/rig';

export const BOARD = 'query @live { issues { title } }';
export const TRANSPORTS = ['WebSocket', 'SSE'];

export function schemaOf(typeDefs: string, resolvers: Record<string, Record<string, any>>) {
  const schema = buildSchema(`${liveTypeDefs} ${typeDefs}`);
  for (const [name, fields] of Object.entries(resolvers)) {
    const type = schema.getType(name) as GraphQLObjectType;
    for (const [field, resolve] of Object.entries(fields)) {
      if (field.startsWith('__')) type[field.slice(2)] = resolve;
      else type.getFields()[field]!.resolve = resolve;
    }
  }
  return schema;
}

export function createTracker(live) {
  const db = {
    issues: [1, 2, 3].map((id) => ({ id, title: `issue ${id}`, rank: id })),
    stars: new Set<string>(),
    banned: new Set<string>(),
    /** How often the list, and anyone's star, has been read. */
    reads: 0,
    starReads: 0,
    /** Runs after the list has been read, and before it is returned. */
    afterRead: undefined as ((context: any) => unknown) | undefined,
  };
  const schema = schemaOf(
    `type Issue { id: ID! title: String! starred: Boolean! }
     type Query { issues(first: Int = 20): [Issue!] issue(id: ID!): Issue secret: String }
     type Mutation { touch: Int } type Subscription { tick: Int }`,
    {
      Query: {
        async issues(_, { first }, context, info) {
          live.track(info, 'board');
          db.reads++;
          const rows = structuredClone(db.issues).sort((a, b) => a.rank - b.rank);
          await db.afterRead?.(context);
          return rows.slice(0, first);
        },
        issue: (_, { id }) => (db.reads++, { ...db.issues.find((row) => row.id === Number(id)) }),
        secret(_, _args, { user }, info) {
          live.track(info, `member:${user}`);
          if (db.banned.has(user)) throw new GraphQLError('Forbidden');
          return 'the plan';
        },
      },
      Issue: {
        starred({ id }, _args, { user }, info) {
          live.track(info, `stars:${user}`);
          db.starReads++;
          return db.stars.has(`${user}:${id}`);
        },
      },
    },
  );
  return { db, schema };
}

/** `options` may be a function of `live`. `setup` may have the `engines` of the server and of the writer. */
export async function serve(options: any = {}, setup: Record<string, any> = {}) {
  const [pubsub, writer = pubsub] = setup.engines ?? [new MemoryPubSub()];
  const live = createLive(pubsub, { throttle: setup.throttle ?? 5 });
  const { db, schema } = createTracker(live);
  const all = {
    schema,
    pubsub,
    live,
    context: ({ connectionParams }) => ({ user: connectionParams?.user }),
    scope: () => 'tenant',
    ...(typeof options === 'function' ? options(live) : options),
  };
  const handler = createHandler(all);
  const http = createServer(handler).listen(0, '127.0.0.1');
  const sockets = useServer(all, new WebSocketServer({ server: http }));
  await once(http, 'listening');
  onTestFinished(async () => {
    http.closeAllConnections();
    await Promise.allSettled([handler.dispose(), sockets.dispose()]);
    http.close();
    await Promise.all([pubsub.close(), writer.close()]);
  });
  const url = `http://127.0.0.1:${(http.address() as { port: number }).port}/`;
  const { invalidate } = createLive(writer);

  function open(query: string | object = BOARD, user = 'ann', transport = setup.transport) {
    const request = typeof query === 'string' ? { query } : query;
    return transport === 'SSE'
      ? overHttp(url, SSE, request, { user })
      : overWebSocket(url, request, { user });
  }

  function rename(id: number, title: string) {
    db.issues.find((row) => row.id === id)!.title = title;
    return invalidate(`Issue:${id}`);
  }

  return { pubsub, writer, live, invalidate, rename, db, schema, handler, sockets, url, open };
}

export const titlesOf = (client: Received) => client.results.at(-1)?.data?.issues?.map(({ title }) => title);

/** Waits until the latest result is this one. */
export async function endsOn(client: Received, result: object) {
  await expect.poll(() => client.results.at(-1), { interval: 2, timeout: 10_000 }).toEqual(result);
}

export function showsTitles(client: Received, ...titles: string[]) {
  return endsOn(client, { data: { issues: titles.map((title) => ({ title })) } });
}

export async function answered(...clients: Received[]) {
  await until(() => clients.every(({ results }) => results.length > 0));
  return clients[0]!;
}
