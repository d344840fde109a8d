// The resolvers for the servers that take a plain schema: Apollo Server, Yoga and graphql-sse.
import { randomUUID } from 'node:crypto';
import { makeExecutableSchema } from '@graphql-tools/schema';
import {
  authorize,
  guardOf,
  isFrom,
  type Message,
  type MessagesArgs,
  pubsub,
  type SendArgs,
  typeDefs,
} from './chat.js';

export const schema = makeExecutableSchema({
  typeDefs,
  resolvers: {
    Message: { executionId: () => randomUUID() },
    Query: { subscriptions: () => pubsub.stats().subscriptions },
    Mutation: {
      async send(_: unknown, { room, author, text }: SendArgs) {
        await pubsub.publish(`room:${room}`, { author, text });
        return true;
      },
    },
    Subscription: {
      messages: {
        async subscribe(_: unknown, args: MessagesArgs) {
          const { room, from } = args;
          await authorize(room);
          return pubsub
            .asyncIterator(`room:${room}`, { filter: (message) => isFrom(message, from) })
            .guard(guardOf(args));
        },
        resolve: (message: Message) => message,
      },
    },
  },
});
