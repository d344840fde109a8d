import { randomUUID } from 'node:crypto';
import { GraphQLID, GraphQLNonNull, GraphQLObjectType, GraphQLSchema, GraphQLString } from 'graphql';
import type { MemoryPubSub, RedisPubSub } from 'graphql-redis-pubsub';
import type { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';

/** One line of chat. */
export interface Message {
  id: string;
  text: string;
  /** The name of the server that took it. */
  via: string;
}

/** Each room is a topic. */
export type ChatEvents = { [topic: `room.${string}`]: Message };

/** What resolvers get from their server. */
export interface Context {
  server: string;
  pubsub: RedisPubSub<ChatEvents> | MemoryPubSub<ChatEvents> | MQTTPubSub<ChatEvents>;
}

const string = { type: new GraphQLNonNull(GraphQLString) };

const message = new GraphQLNonNull(
  new GraphQLObjectType<Message>({
    name: 'Message',
    fields: { id: { type: new GraphQLNonNull(GraphQLID) }, text: string, via: string },
  }),
);

/** The chat's schema. */
export const schema = new GraphQLSchema({
  query: new GraphQLObjectType<unknown, Context>({
    name: 'Query',
    fields: { server: { ...string, resolve: (_, __, { server }) => server } },
  }),

  mutation: new GraphQLObjectType<unknown, Context>({
    name: 'Mutation',
    fields: {
      send: {
        type: message,
        args: { room: string, text: string },
        async resolve(_, { room, text }: { room: string; text: string }, { pubsub, server }) {
          const sent = { id: randomUUID(), text, via: server };
          await pubsub.publish(`room.${room}`, sent);
          return sent;
        },
      },
    },
  }),

  subscription: new GraphQLObjectType<Message, Context>({
    name: 'Subscription',
    fields: {
      messages: {
        type: message,
        args: { room: string },
        subscribe: (_, { room }: { room: string }, { pubsub, server }) =>
          pubsub.asyncIterator(`room.${room}`, {
            // Runs once the subscription is confirmed: a client that has the greeting misses nothing later.
            initial: () => [{ id: randomUUID(), text: `Welcome to ${room}`, via: server }],
          }),
        resolve: (event) => event,
      },
    },
  }),
});
