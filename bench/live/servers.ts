import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { buildSchema, execute, type GraphQLSchema, parse } from 'graphql';
import { Redis } from 'ioredis';
import { type WebSocket, WebSocketServer } from 'ws';
import type { Address } from '../harness/row';
import { type Context, newContext } from '../servers';
import { BOARD, OPERATION_ID } from './issues';

const HOST = '127.0.0.1';
const CHANNEL = 'live-query-invalidations';

/** Serves live queries of a schema that lacks only `@live`. */
export type ServeLive = (
  redis: Address,
  typeDefs: string,
  addResolvers: (schema: GraphQLSchema) => void,
) => Promise<{
  url: string;
  sockets: WebSocketServer['clients'];
  invalidate(tag: string): Promise<unknown>;
  close(): Promise<unknown>;
}>;

async function listen() {
  const wsServer = new WebSocketServer({ host: HOST, port: 0 });
  await once(wsServer, 'listening');
  return {
    wsServer,
    url: `ws://${HOST}:${(wsServer.address() as AddressInfo).port}`,
    sockets: wsServer.clients,
  };
}

/** This package. It has no throttle, as the peer has none by default, so each update is executed and sent. */
export async function ourLive(...[redis, typeDefs, addResolvers]: Parameters<ServeLive>) {
  const { RedisPubSub } = await import('graphql-redis-pubsub');
  const { useServer } = await import('graphql-redis-pubsub/graphql-ws');
  const { createLive, liveTypeDefs } = await import('graphql-redis-pubsub/live');
  const schema = buildSchema(typeDefs + liveTypeDefs);
  addResolvers(schema);
  const pubsub = new RedisPubSub({ connection: redis, durable: { topics: ['issue.*'] } });
  const live = createLive(pubsub, { throttle: 0 });
  const { wsServer, ...address } = await listen();
  const server = useServer(
    { schema, live, context: () => newContext('public'), scope: ({ scope }: Context) => scope },
    wsServer,
  );
  return {
    ...address,
    pubsub,
    invalidate: (tag: string) => live.invalidate(tag),
    async close() {
      await server.dispose();
      await pubsub.close();
    },
  };
}

/** `@n1ru4l/in-memory-live-query-store` on the stock server, with the recipe for Redis from its README. */
export const liveQueryStore: ServeLive = async (redis, typeDefs, addResolvers) => {
  const { InMemoryLiveQueryStore } = await import('@n1ru4l/in-memory-live-query-store');
  const { useServer } = await import('graphql-ws/use/ws');
  const schema = buildSchema(`${typeDefs} directive @live(if: Boolean = true, throttle: Int) on QUERY`);
  addResolvers(schema);
  const store = new InMemoryLiveQueryStore();
  const [publisher, subscriber] = [new Redis(redis), new Redis(redis)];
  await subscriber.on('message', (_, tag) => void store.invalidate(tag)).subscribe(CHANNEL);
  const { wsServer, ...address } = await listen();
  const server = useServer(
    { schema, execute: store.makeExecute(execute), context: () => newContext('public') },
    wsServer,
  );
  return {
    ...address,
    invalidate: (tag) => publisher.publish(CHANNEL, tag),
    close: () => Promise.all([server.dispose(), publisher.quit(), subscriber.quit()]),
  };
};

/** The floor: `ws` alone. It executes once, encodes once, and sends the same bytes to every socket. */
export const bareSockets: ServeLive = async (_redis, typeDefs, addResolvers) => {
  const schema = buildSchema(typeDefs);
  addResolvers(schema);
  const document = parse(BOARD.query);
  async function send(sockets: Iterable<WebSocket>): Promise<void> {
    const payload = await execute({ schema, document, variableValues: BOARD.variables });
    const message = Buffer.from(JSON.stringify({ id: OPERATION_ID, type: 'next', payload }));
    for (const socket of sockets) socket.send(message, { binary: false });
  }
  const { wsServer, ...address } = await listen();
  wsServer.on('connection', (socket) => {
    socket.once('message', () => {
      socket.once('message', () => void send([socket])).send(JSON.stringify({ type: 'connection_ack' }));
    });
  });
  return { ...address, invalidate: () => send(wsServer.clients), close: async () => wsServer.close() };
};
