// Serves the notes on the host that HOST_NAME names. Each function listens, and returns the way to stop.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { makeExecutableSchema } from '@graphql-tools/schema';
import { withGuardErrors } from 'graphql-redis-pubsub/execution';
import { createHandler, useRealtime } from 'graphql-redis-pubsub/http';
import { access, context, guardOf, port, resolvers, running, subscribe, typeDefs } from './notes.mjs';

const host = '127.0.0.1';
const schema = makeExecutableSchema({ typeDefs, resolvers });
const hostContext = async () => ({ answeredBy: 'host' });

async function listen(server, streams) {
  await once(server.listen(port, host), 'listening');
  return async () => {
    await streams.drain();
    // Clients open spare connections, which `close` would wait for.
    server.close();
    server.closeAllConnections?.();
  };
}

const HOSTS = {
  async express() {
    const { ApolloServer } = await import('@apollo/server');
    const { expressMiddleware } = await import('@as-integrations/express5');
    const { default: compression } = await import('compression');
    const { default: express } = await import('express');
    const handler = createHandler({ schema, context, ...access });
    const apollo = new ApolloServer({ schema, stopOnTerminationSignals: false });
    await apollo.start();
    const app = express().use(compression({ threshold: 0, filter: () => true }), express.json());
    app.use('/graphql', handler, expressMiddleware(apollo, { context: hostContext }));
    return listen(createServer(app), handler);
  },

  async fastify() {
    const { default: Fastify } = await import('fastify');
    const { default: mercurius } = await import('mercurius');
    const handler = createHandler({ schema, context, ...access });
    const app = Fastify({ forceCloseConnections: true });
    app.addHook('onRequest', (request, reply, done) => handler(request.raw, reply.raw, done));
    await app.register(mercurius, { schema, context: hostContext });
    await app.listen({ port, host });
    return () => handler.drain().then(() => app.close());
  },

  async yoga() {
    const { createYoga } = await import('graphql-yoga');
    const realtime = useRealtime(access);
    const yoga = createYoga({
      schema,
      context: ({ request }) => ({ user: request.headers.get('authorization'), answeredBy: 'host' }),
      plugins: [realtime],
    });
    return listen(createServer(yoga), realtime);
  },

  async nestjs() {
    const { ApolloDriver } = await import('@nestjs/apollo');
    const { Module } = await import('@nestjs/common');
    const { NestFactory } = await import('@nestjs/core');
    const { Args, GraphQLModule, GraphQLSchemaHost, Resolver, Subscription } =
      await import('@nestjs/graphql');
    class Notes {
      notes(topic) {
        return subscribe(topic);
      }
    }
    // Node has no syntax for decorators.
    const method = [Notes.prototype, 'notes', Object.getOwnPropertyDescriptor(Notes.prototype, 'notes')];
    Args('topic')(Notes.prototype, 'notes', 0);
    Subscription('notes', { resolve: (note) => note })(...method);
    Resolver()(Notes);
    const { Note, Query } = resolvers;
    const graphql = { driver: ApolloDriver, typeDefs, resolvers: { Note, Query }, context: hostContext };
    // oxlint-disable-next-line typescript/no-extraneous-class -- a module of Nest's is a class
    class AppModule {}
    Module({ imports: [GraphQLModule.forRoot(graphql)], providers: [Notes] })(AppModule);

    const app = await NestFactory.create(AppModule, {
      logger: ['error', 'warn'],
      forceCloseConnections: true,
    });
    const handler = createHandler({ schema: () => app.get(GraphQLSchemaHost).schema, context, ...access });
    app.use('/graphql', handler);
    await app.listen(port, host);
    return () => handler.drain().then(() => app.close());
  },

  async http2() {
    const handler = createHandler({ schema, context, ...access });
    return listen(createHttp2Server(handler), handler);
  },

  async bun() {
    const handler = createHandler({ schema, context, ...access });
    const server = globalThis.Bun.serve({ port, hostname: host, idleTimeout: 30, fetch: handler.fetch });
    return () => handler.drain().then(() => server.stop());
  },

  async subgraph() {
    const { buildSubgraphSchema } = await import('@apollo/subgraph');
    const { parse } = await import('graphql');
    const { useServer } = await import('graphql-redis-pubsub/graphql-ws');
    const { WebSocketServer } = await import('ws');
    // The guard is the subscription's. A socket's guard would only make the gateway connect again.
    const notes = {
      subscribe: (_, { topic }, { user }) => subscribe(topic).guard(guardOf(user)),
      resolve: (note) => note,
    };
    const subgraph = { typeDefs: parse(typeDefs), resolvers: { ...resolvers, Subscription: { notes } } };
    // The gateway masks a WebSocket's `error` message, but passes on a result's errors.
    const options = { schema: buildSubgraphSchema(subgraph), context, subscribe: withGuardErrors() };
    const handler = createHandler(options);
    const server = createServer(handler);
    const sockets = useServer(options, new WebSocketServer({ server }));
    return listen(server, { drain: () => Promise.all([handler.drain(), sockets.drain()]) });
  },

  /** Reaches the subgraph at SUBGRAPH_URL, over WebSockets if SUBGRAPH_PROTOCOL is `ws`. */
  async gateway() {
    const { createGatewayRuntime, getGraphQLWSOptions } = await import('@graphql-hive/gateway-runtime');
    const { default: http } = await import('@graphql-mesh/transport-http');
    const { default: ws } = await import('@graphql-mesh/transport-ws');
    const { withResume } = await import('graphql-redis-pubsub/client');
    const { composeServices } = await import('@theguild/federation-composition');
    const { parse } = await import('graphql');
    const { useServer } = await import('graphql-redis-pubsub/graphql-ws');
    const { WebSocketServer } = await import('ws');
    const { SUBGRAPH_URL: url, SUBGRAPH_PROTOCOL } = process.env;
    const authorization = '{context.headers.authorization}';
    const overSockets = { subscriptions: { kind: 'ws', options: { connectionParams: { authorization } } } };
    const realtime = useRealtime();
    const resume = (client) => (client.iterate = withResume(client).iterate);
    const gateway = createGatewayRuntime({
      transports: { http, ws: { getSubgraphExecutor: (options) => ws.getSubgraphExecutor(options, resume) } },
      supergraph: composeServices([{ name: 'notes', url, typeDefs: parse(typeDefs) }]).supergraphSdl,
      transportEntries: {
        notes: {
          headers: [['authorization', authorization]],
          options: SUBGRAPH_PROTOCOL === 'ws' ? overSockets : {},
        },
      },
      plugins: () => [realtime],
    });
    await gateway.getSchema();
    const server = createServer(gateway);
    const sockets = useServer(
      getGraphQLWSOptions(gateway, () => ({})),
      new WebSocketServer({ server }),
    );
    const stop = await listen(server, { drain: () => Promise.all([realtime.drain(), sockets.drain()]) });
    return () => stop().then(() => gateway.dispose());
  },
};

running(await HOSTS[process.env.HOST_NAME]());
