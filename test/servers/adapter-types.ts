// This file is copied beside the examples and compiled with them, because only they have the frameworks' types.
import type { GatewayConfig } from '@graphql-hive/gateway-runtime';
import type { PubSub } from '@graphql-hive/pubsub';
import type { SmartSubscriptionOptions } from '@pothos/plugin-smart-subscriptions';
import type { GrafastSubscriber } from 'grafast';
import { MemoryPubSub, RedisPubSub } from 'graphql-redis-pubsub';
import { toGrafast, toHive, toPothos } from 'graphql-redis-pubsub/adapters';

type Events = { count: number; name: string };
const typed = new RedisPubSub<Events>();
const untyped = new MemoryPubSub();

toHive(typed) satisfies PubSub<Events>;
toHive(typed) satisfies GatewayConfig['pubsub'];
toHive(untyped) satisfies PubSub;
void toHive(untyped).publish('anything', 1);
void toHive(new RedisPubSub()).publish('anything', 1);
// @ts-expect-error The event map of any engine carries over.
void toHive(new MemoryPubSub<Events>()).publish('count', 'one');
// @ts-expect-error So does one with a template for its topics.
void toHive(new RedisPubSub<{ [topic: `count:${string}`]: number }>()).publish('count:a', 'one');
toHive(typed).subscribe('count') satisfies AsyncIterable<number>;
toHive(typed).subscribe('count', { map: (count) => count.toFixed() }) satisfies AsyncIterable<string>;
void toHive(typed).subscribe('name', (name) => name.trim());
// @ts-expect-error The payload belongs to another topic.
void toHive(typed).publish('count', 'one');
// @ts-expect-error There is no such topic.
toHive(typed).subscribe('size');
// @ts-expect-error The topic's payload is a number.
toHive(typed).subscribe('count') satisfies AsyncIterable<string>;

toGrafast(typed) satisfies GrafastSubscriber<Events>;
toGrafast(typed).with({}) satisfies GrafastSubscriber<Events>;
toGrafast(untyped) satisfies GrafastSubscriber;
toGrafast(new RedisPubSub()).subscribe('anything');
// @ts-expect-error There is no such topic.
toGrafast(typed).subscribe('size');
// @ts-expect-error The topic's payload is a number.
toGrafast(typed).subscribe('count') satisfies AsyncIterable<string>;

toPothos(typed) satisfies SmartSubscriptionOptions<{ user: string }>;
toPothos(untyped, { guard: (_, { user }) => ({ tags: user }) }) satisfies SmartSubscriptionOptions<{
  user: string;
}>;
