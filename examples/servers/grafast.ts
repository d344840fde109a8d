import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import {
  context,
  execute,
  lambda,
  listen,
  makeGrafastSchema,
  sideEffect,
  type Step,
  subscribe,
} from 'grafast';
import type * as graphql from 'graphql';
import { toGrafast, withBackpressure } from 'graphql-redis-pubsub/adapters';
import { useServer } from 'graphql-redis-pubsub/graphql-ws';
import { WebSocketServer } from 'ws';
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

const subscriber = toGrafast(pubsub);

declare global {
  namespace Grafast {
    interface Context {
      subscriber: typeof subscriber;
    }
  }
}

const schema = makeGrafastSchema({
  typeDefs,
  objects: {
    Message: { plans: { executionId: ($message: Step) => lambda($message, () => randomUUID()) } },
    Query: { plans: { subscriptions: () => sideEffect(null, () => pubsub.stats().subscriptions) } },
    Mutation: {
      plans: {
        send: (_, fieldArgs) =>
          sideEffect(fieldArgs.getRaw() as Step<SendArgs>, async ({ room, author, text }) => {
            await pubsub.publish(`room:${room}`, { author, text });
            return true;
          }),
      },
    },
    Subscription: {
      plans: {
        messages: {
          subscribePlan(_, fieldArgs) {
            const $args = fieldArgs.getRaw() as Step<MessagesArgs>;
            const $topic = lambda($args, ({ room }) => `room:${room}` as const);
            // Without a filter or a guard, `context().get('subscriber')` can go straight to `listen`.
            const $subscriber = lambda([context().get('subscriber'), $args], async ([subscriber, args]) => {
              await authorize(args.room);
              return subscriber.with({ filter: (message) => isFrom(message, args.from) }, guardOf(args));
            });
            return listen($subscriber, $topic);
          },
          plan: ($message: Step<Message>) => $message,
        },
      },
    },
  },
});

// Here graphql-ws serves the whole schema, queries and mutations too.
const server = new WebSocketServer({ host, port, path: '/graphql' });
const sockets = useServer(
  {
    schema,
    // Grafast's types include the results of `@defer`, which those of graphql-ws don't.
    execute: execute as typeof graphql.execute,
    subscribe: withBackpressure(subscribe as typeof graphql.subscribe),
    context: () => ({ subscriber }),
  },
  server,
);

await once(server, 'listening');
running(async () => sockets.dispose());
