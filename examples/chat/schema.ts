import { randomUUID } from 'node:crypto';
import {
  GraphQLBoolean,
  GraphQLError,
  GraphQLFloat,
  GraphQLID,
  GraphQLNonNull,
  GraphQLObjectType,
  GraphQLSchema,
  GraphQLString,
} from 'graphql';
import type { Context } from './context';
import type { Message } from './events';
import { follow } from './follow';

/** The longest message, in UTF-16 code units as an input's `maxlength` counts them. */
export const MAX_TEXT = 280;

const string = { type: new GraphQLNonNull(GraphQLString) };

const boolean = { type: new GraphQLNonNull(GraphQLBoolean) };
// A counter can outgrow GraphQL's 32-bit Int.
const count = { type: new GraphQLNonNull(GraphQLFloat) };

const message = new GraphQLNonNull(
  new GraphQLObjectType<Message>({
    name: 'Message',
    fields: { id: { type: new GraphQLNonNull(GraphQLID) }, text: string, via: string },
  }),
);

const delivery = new GraphQLObjectType({
  name: 'Delivery',
  fields: { message: { type: message.ofType }, cursor: { type: GraphQLString }, replayed: boolean },
});

const stats = new GraphQLObjectType({
  name: 'Stats',
  fields: {
    connected: boolean,
    subscriptions: count,
    queued: count,
    pending: count,
    published: count,
    received: count,
    dropped: count,
  },
});

/** The chat's schema. */
export const schema = new GraphQLSchema({
  query: new GraphQLObjectType<unknown, Context>({
    name: 'Query',
    fields: {
      server: { ...string, resolve: (_, __, { server }) => server },
      stats: { type: new GraphQLNonNull(stats), resolve: (_, __, { pubsub }) => pubsub.stats() },
    },
  }),

  mutation: new GraphQLObjectType<unknown, Context>({
    name: 'Mutation',
    fields: {
      send: {
        type: message,
        args: { room: string, text: string },
        async resolve(_, { room, text }: { room: string; text: string }, { pubsub, server }) {
          if (!text.trim() || text.length > MAX_TEXT) {
            throw new GraphQLError(`A message has 1 to ${MAX_TEXT} characters`);
          }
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
      follow: {
        type: new GraphQLNonNull(delivery),
        args: { after: { type: GraphQLString } },
        subscribe: (_, { after }: { after?: string | null }, context) => follow(context, after),
        resolve: (event) => event,
      },
    },
  }),
});
