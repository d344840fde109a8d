// A smart subscription is a query that runs again after each event. So this chat keeps each room's latest message in
// Redis, and an event only says that it has changed.
import { once } from 'node:events';
import SchemaBuilder from '@pothos/core';
import SmartSubscriptionsPlugin from '@pothos/plugin-smart-subscriptions';
import { subscribe } from 'graphql';
import { toPothos, withBackpressure } from 'graphql-redis-pubsub/adapters';
import { useServer } from 'graphql-redis-pubsub/graphql-ws';
import { WebSocketServer } from 'ws';
import { authorize, guardOf, host, type Message, port, pubsub, running } from './chat.js';

const redis = pubsub.getPublisher();

const builder = new SchemaBuilder<{ Objects: { Message: Message } }>({
  plugins: [SmartSubscriptionsPlugin],
  smartSubscriptions: toPothos(pubsub, {
    // An extra event runs the query again once Redis has confirmed, and after a gap, so no change goes unseen.
    options: () => ({ initial: () => [null], onGap: 'initial' }),
    guard: (topic) => guardOf({ room: topic.slice('room:'.length) }),
  }),
});

builder.objectType('Message', {
  fields: (t) => ({ author: t.exposeString('author'), text: t.exposeString('text') }),
});

builder.queryType({
  fields: (t) => ({
    subscriptions: t.int({ resolve: () => pubsub.stats().subscriptions }),
    latest: t.field({
      type: 'Message',
      args: { room: t.arg.string({ required: true }) },
      smartSubscription: true,
      subscribe: (subscriptions, _, { room }) => subscriptions.register(`room:${room}`),
      async resolve(_, { room }) {
        await authorize(room);
        return JSON.parse((await redis.get(`latest:${room}`)) ?? 'null') as Message | null;
      },
    }),
  }),
});

builder.mutationType({
  fields: (t) => ({
    send: t.boolean({
      args: {
        room: t.arg.string({ required: true }),
        author: t.arg.string({ required: true }),
        text: t.arg.string({ required: true }),
      },
      async resolve(_, { room, author, text }) {
        // One transaction stores and announces, so neither happens alone. A plain topic's message is just its JSON.
        const message = JSON.stringify({ author, text });
        await redis.multi().set(`latest:${room}`, message).publish(`room:${room}`, message).exec();
        return true;
      },
    }),
  }),
});

builder.subscriptionType({});

// Pothos only builds the schema. Here graphql-ws serves all of it, queries and mutations too.
const server = new WebSocketServer({ host, port, path: '/graphql' });
const sockets = useServer(
  { schema: builder.toSchema(), subscribe: withBackpressure(subscribe), context: () => ({}) },
  server,
);

await once(server, 'listening');
running(async () => sockets.dispose());
