import { createServer } from 'node:http';
import { ApolloServer } from '@apollo/server';
import { ApolloServerPluginLandingPageDisabled } from '@apollo/server/plugin/disabled';
import { ApolloServerPluginDrainHttpServer } from '@apollo/server/plugin/drainHttpServer';
import { expressMiddleware } from '@as-integrations/express5';
import express from 'express';
import { GraphQLError } from 'graphql';
import { useServer } from 'graphql-redis-pubsub/graphql-ws';
import { type ClientContext, createHandler, type RequestHead } from 'graphql-redis-pubsub/http';
import { WebSocketServer } from 'ws';
import { auth, type Claims, isMember, readToken } from './auth';
import { pool } from './database';
import { page } from './page';
import { live, outbox, pubsub } from './realtime';
import { type Context, contextOf, schema } from './schema';
import tables from './tables.sql?raw';

await pool.query(tables);
await outbox.migrate();
await outbox.start();

interface Client extends ClientContext {
  extra: { request: RequestHead; user?: Claims };
}

/** This runs for every operation and every run of a live query, so a removal counts before its revocation arrives. */
async function contextOfMember(user: Claims | undefined) {
  if (user && (await isMember(user.id))) return contextOf(user);
  throw new GraphQLError('The token is not valid', { extensions: { http: { status: 401 } } });
}

const options = {
  schema,
  pubsub,
  live,
  async onConnect({ connectionParams, extra }: Client) {
    extra.user = await readToken(connectionParams?.authorization);
    return extra.user !== undefined;
  },
  // A connection ends when its token expires or its user is removed, and with it all that runs on it.
  guard: ({ extra: { user } }: Client) => ({
    tags: [`user:${user!.id}`],
    check: () => isMember(user!.id),
    expiresAt: user!.exp * 1000,
  }),
  context: ({ extra: { user } }: Client) => contextOfMember(user),
  scope: ({ team }: Context) => team,
};

const app = express();
const httpServer = createServer(app);
const sockets = useServer(options, new WebSocketServer({ server: httpServer, path: '/graphql' }));
const streams = createHandler(options);

const apollo = new ApolloServer<Context>({
  schema,
  allowBatchedHttpRequests: true,
  includeStacktraceInErrorResponses: false,
  // Apollo's own handler ends the process before the sockets have drained.
  stopOnTerminationSignals: false,
  plugins: [ApolloServerPluginDrainHttpServer({ httpServer }), ApolloServerPluginLandingPageDisabled()],
});
await apollo.start();

const queriesAndMutations = expressMiddleware(apollo, {
  async context({ req }) {
    const context = await contextOfMember(await readToken(req.headers.authorization));
    // Apollo copies the context for each operation of a batch. They share loaders through the object inside.
    return { ...context, batch: context };
  },
});

// Any site can have a browser call a loopback port, which shows in Origin, or point its own name at it.
app.use(({ hostname, host, protocol, headers: { origin } }, response, next) => {
  const isOurs =
    ['127.0.0.1', 'localhost'].includes(hostname) && (!origin || origin === `${protocol}://${host}`);
  if (isOurs) next();
  else response.sendStatus(403);
});
app.use('/graphql', streams, express.json(), queriesAndMutations);
app.use(auth, page);

const port = Number(process.env.PORT ?? 4000);
httpServer.listen(port, '127.0.0.1', () => console.log(`Listening on http://127.0.0.1:${port}`));

await new Promise((resolve) => process.on('SIGINT', resolve).on('SIGTERM', resolve));
// If Redis or PostgreSQL is away, closing may take long. What the outbox hasn't sent stays in its table.
setTimeout(() => process.exit(1), 15_000).unref();
await Promise.all([sockets.drain({ over: 1000 }), streams.drain({ over: 1000 })]);
await apollo.stop();
await outbox.close();
await Promise.all([pubsub.close(), pool.end()]);
