import {
  GraphQLBoolean,
  GraphQLError,
  GraphQLFloat,
  GraphQLInt,
  GraphQLList,
  GraphQLNonNull,
  GraphQLObjectType,
  GraphQLSchema,
  GraphQLString,
} from 'graphql';
import type { Context } from './context';
import type { Message } from './events';

/** The longest message, in UTF-16 code units as an input's `maxlength` counts them. */
export const MAX_TEXT = 280;

const string = { type: new GraphQLNonNull(GraphQLString) };

const boolean = { type: new GraphQLNonNull(GraphQLBoolean) };
// A counter can outgrow GraphQL's 32-bit Int.
const count = { type: new GraphQLNonNull(GraphQLFloat) };

const message = new GraphQLNonNull(
  new GraphQLObjectType<Message>({
    name: 'Message',
    fields: { id: { type: new GraphQLNonNull(GraphQLInt) }, text: string, via: string },
  }),
);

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

/** The chat's schema. It has no cursors: `resume` in server.ts and `withResume` in the page exchange them. */
export const schema = new GraphQLSchema({
  query: new GraphQLObjectType<unknown, Context>({
    name: 'Query',
    fields: {
      server: { ...string, resolve: (_, __, { server }) => server },
      messages: {
        type: new GraphQLNonNull(new GraphQLList(message)),
        args: { room: string, last: { type: GraphQLInt } },
        async resolve(_, { room, last }: { room: string; last?: number | null }, { database }) {
          const messages = await database.recent(room);
          return messages.slice(Math.max(0, messages.length - (last ?? Infinity)));
        },
      },
      stats: { type: new GraphQLNonNull(stats), resolve: (_, __, { pubsub }) => pubsub.stats() },
    },
  }),

  mutation: new GraphQLObjectType<unknown, Context>({
    name: 'Mutation',
    fields: {
      send: {
        type: message,
        args: { room: string, text: string },
        async resolve(_, { room, text }: { room: string; text: string }, { pubsub, database, server }) {
          if (!text.trim() || text.length > MAX_TEXT) {
            throw new GraphQLError(`A message has 1 to ${MAX_TEXT} characters`);
          }
          const sent = await database.insert({ room, text, via: server });
          await pubsub.publish(`room.${room}`, sent);
          return sent;
        },
      },
    },
  }),

  subscription: new GraphQLObjectType<Message, Context>({
    name: 'Subscription',
    fields: {
      messageSent: {
        type: message,
        args: { room: string },
        subscribe: (_, { room }: { room: string }, { pubsub }) => pubsub.asyncIterator(`room.${room}`),
        resolve: (event) => event,
      },
    },
  }),
});
