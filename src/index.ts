export type { PubSubEvent } from './core/events';
export type { HealthProblem, HealthProblemCode, PubSubHealth } from './core/health';
export type {
  EndReason,
  InspectedCause,
  InspectedServer,
  InspectedSubscription,
  Inspection,
  InspectQuery,
} from './core/inspect/types';
export type { PubSubStats } from './core/stats';
export type { IteratorOptions, SubscribeOptions } from './subscription/options';
export type { MessageMeta } from './core/delivery';
export type { TriggerTransform } from './core/options';
export { cursorOf } from './durable/cursor';
export type { DurableOptions } from './durable/options';
export type { AnyPubSub, CloseOptions, PublishOptions, PubSubOptions } from './engine';
export { PubSubError, type PubSubErrorCode } from './errors';
export { MemoryPubSub } from './memory-pubsub';
export type {
  GuardOptions,
  PubSubAsyncIterator,
  ThrottleOptions,
  UntilOptions,
} from './pubsub-async-iterator';
export { type PubSubRedisOptions, RedisPubSub } from './redis-pubsub';
export type { NodeRedisClient, RedisClient } from './redis/client';
export { dateReviver, type Deserializer, type Reviver, type Serializer } from './serializers';
export { where, type WhereMatch, type WhereValue } from './subscription/where';
export { type FilterFn, type ResolverFn, withFilter } from './with-filter';
