import { randomUUID } from 'node:crypto';
import Fastify from 'fastify';
import { toMercurius } from 'graphql-redis-pubsub/adapters';
import mercurius, { type MercuriusContext } from 'mercurius';
import {
  authorize,
  guardOf,
  host,
  isFrom,
  type Message,
  type MessagesArgs,
  port,
  pubsub,
  running,
  type SendArgs,
  typeDefs,
} from './chat.js';

const app = Fastify();

await app.register(mercurius, {
  schema: typeDefs,
  subscription: { pubsub: toMercurius(pubsub) },
  resolvers: {
    Message: { executionId: () => randomUUID() },
    Query: { subscriptions: () => pubsub.stats().subscriptions },
    Mutation: {
      async send(_: unknown, { room, author, text }: SendArgs, context: MercuriusContext) {
        await context.pubsub.publish({ topic: `room:${room}`, payload: { author, text } });
        return true;
      },
    },
    Subscription: {
      messages: {
        async subscribe(_: unknown, args: MessagesArgs, context: MercuriusContext) {
          const { room, from } = args;
          await authorize(room);
          const filter = (message: Message) => isFrom(message, from);
          // After the topic come the options of an iterator, and then the guard.
          return context.pubsub.subscribe(`room:${room}`, { filter }, guardOf(args));
        },
        resolve: (message: Message) => message,
      },
    },
  },
});

// Stands for a check that comes before the operation is read, such as a rate limit. A client may leave meanwhile.
app.graphql.addHook('preSubscriptionParsing', async () => {
  if (await pubsub.getPublisher().exists('maintenance')) throw new Error('Try again later');
});

await app.listen({ port, host });
running(() => app.close());
