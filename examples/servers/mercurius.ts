import { randomUUID } from 'node:crypto';
import Fastify from 'fastify';
import { toMercurius } from 'graphql-redis-pubsub/adapters';
import mercurius, { type MercuriusContext } from 'mercurius';
import {
  authorize,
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
        subscribe: mercurius.withFilter<Message, unknown, MercuriusContext, MessagesArgs>(
          async (_, { room }, context) => {
            await authorize(room);
            return context.pubsub.subscribe<Message>(`room:${room}`);
          },
          (message, { from }) => isFrom(message, from),
        ),
        resolve: (message: Message) => message,
      },
    },
  },
});

await app.listen({ port, host });
running(() => app.close());
