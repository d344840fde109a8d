import {
  GraphQLError,
  GraphQLInt,
  GraphQLList,
  GraphQLNonNull,
  GraphQLObjectType,
  GraphQLSchema,
} from 'graphql';
import type { PresenceResult } from 'graphql-redis-pubsub/presence';
import { membersOnly, parseName, removeMember, requireMember, userOf } from './access';
import type { Context } from './context';
import type { Profile } from './events';
import { followReply, REPLY_COMMAND, stopReply, storeWithReply } from './reply';
import { boolean, messageType, profilesType, replyPartType, statsType, string, typingType } from './types';

/** The longest message, in UTF-16 code units as an input's `maxlength` counts them. */
export const MAX_TEXT = 280;

const MAX_KEY = 50;

/** A subscriber hears of each typist at most once in this time. */
const TYPING_THROTTLE_MS = 500;

type InRoom<Arguments = unknown> = { room: string } & Arguments;

const query = new GraphQLObjectType<unknown, Context>({
  name: 'Query',
  fields: {
    server: { ...string, resolve: (_, __, { server }) => server },
    messages: {
      type: new GraphQLNonNull(new GraphQLList(messageType)),
      args: { room: string, last: { type: GraphQLInt } },
      async resolve(_, { room, last }: InRoom<{ last?: number | null }>, context) {
        await requireMember(room, context);
        const messages = await context.database.recent(room);
        return messages.slice(Math.max(0, messages.length - (last ?? Infinity)));
      },
    },
    stats: { type: statsType, resolve: (_, __, { pubsub }) => pubsub.stats() },
  },
});

const mutation = new GraphQLObjectType<unknown, Context>({
  name: 'Mutation',
  fields: {
    // The demo lets anyone join, any member remove any other, and a removed user come back by asking with `again`.
    // An application has its own rules for all three.
    join: {
      ...boolean,
      args: { room: string, again: { ...boolean, defaultValue: false } },
      async resolve(_, { room, again }: InRoom<{ again: boolean }>, context) {
        const outcome = await context.database.addMember(room, userOf(context), again);
        if (outcome === 'full')
          throw new GraphQLError('The demo has too many members. Restart it to make room');
        await requireMember(room, context);
        return true;
      },
    },
    remove: {
      ...boolean,
      args: { room: string, user: string },
      async resolve(_, { room, user }: InRoom<{ user: string }>, context) {
        await requireMember(room, context);
        await removeMember(room, parseName(user), context);
        return true;
      },
    },
    send: {
      type: messageType,
      // The client makes up a key for each message, and keeps it when it sends that message again.
      args: { room: string, text: string, key: string },
      async resolve(_, { room, text, key }: InRoom<{ text: string; key: string }>, context) {
        if (!text.trim() || text.length > MAX_TEXT) {
          throw new GraphQLError(`A message has 1 to ${MAX_TEXT} characters`);
        }
        if (!key || key.length > MAX_KEY) throw new GraphQLError(`A key has 1 to ${MAX_KEY} characters`);
        const author = await requireMember(room, context);
        const store = (replyId?: string) =>
          context.database.insert({ room, author, text, via: context.server, replyId }, key);
        const sent = await (text.trim().toLowerCase() === REPLY_COMMAND
          ? storeWithReply(store, context)
          : store());
        if (!sent) throw new GraphQLError('Too many messages are waiting to be delivered. Try again later');
        context.wakeRelay();
        return sent;
      },
    },
    stopReply: {
      ...boolean,
      args: { room: string, id: string },
      async resolve(_, { room, id }: InRoom<{ id: string }>, context) {
        await stopReply(room, id, context);
        return true;
      },
    },
    setTyping: {
      ...boolean,
      args: { room: string, isTyping: boolean },
      async resolve(_, { room, isTyping }: InRoom<{ isTyping: boolean }>, context) {
        const user = await requireMember(room, context);
        await context.pubsub.publish(`typing.${room}`, { user, isTyping });
        return true;
      },
    },
  },
});

const subscription = new GraphQLObjectType<unknown, Context>({
  name: 'Subscription',
  fields: {
    messageSent: {
      type: messageType,
      args: { room: string },
      subscribe: (_, { room }: InRoom, context) =>
        context.pubsub.asyncIterator(`room.${room}`).guard(membersOnly(room, context)),
      resolve: (event) => event,
    },
    reply: {
      type: replyPartType,
      args: { room: string, id: string },
      subscribe: (_, { room, id }: InRoom<{ id: string }>, context) => followReply(room, id, context),
      resolve: (event) => event,
    },
    present: {
      type: profilesType,
      args: { room: string },
      subscribe(_, { room }: InRoom, context) {
        if (!context.presence) throw new GraphQLError('Presence is unavailable on MQTT');
        const name = userOf(context);
        // The user is in the room for as long as this runs, so the guard also takes a removed user off the list.
        return context.presence
          .watch(room, { as: { id: name, data: { name } } })
          .guard(membersOnly(room, context));
      },
      resolve: (result) => (result as PresenceResult<Profile>).members.map(({ data }) => data),
    },
    typingChanged: {
      type: typingType,
      args: { room: string },
      subscribe(_, { room }: InRoom, context) {
        const me = userOf(context);
        // With `by`, each typist has a period of their own, so a fast one can't hide that another has stopped.
        return context.pubsub
          .asyncIterator(`typing.${room}`, { filter: ({ user }) => user !== me })
          .throttle(TYPING_THROTTLE_MS, { by: ({ user }) => user })
          .guard(membersOnly(room, context));
      },
      resolve: (event) => event,
    },
  },
});

/** The chat's schema. It has no cursors: the server and `withResume` in the page exchange them. */
export const schema = new GraphQLSchema({ query, mutation, subscription });
