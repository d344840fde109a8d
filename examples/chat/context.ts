import type { MemoryPubSub, RedisPubSub } from 'graphql-redis-pubsub';
import type { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';
import type { Presence } from 'graphql-redis-pubsub/presence';
import type { Database } from './database';
import type { ChatEvents, Profile } from './events';

/** What one server has for all of its clients. */
export interface Services {
  server: string;
  pubsub: RedisPubSub<ChatEvents> | MemoryPubSub<ChatEvents> | MQTTPubSub<ChatEvents>;
  /** There is none on MQTT, because a broker can't store who is in a room. */
  presence: Presence<Profile> | undefined;
  database: Database;
}

/** What resolvers get. */
export interface Context extends Services {
  /** The `name` in a socket's connection parameters, or in a request's URL. Read it through `userOf`, which checks it. */
  claimedName: unknown;
  /** Tells this server's relay that the outbox has a new message. */
  wakeRelay(): void;
}
