import type { MemoryPubSub, RedisPubSub } from 'graphql-redis-pubsub';
import type { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';
import type { Database } from './database';
import type { ChatEvents } from './events';

/** What resolvers get from their server. */
export interface Context {
  server: string;
  pubsub: RedisPubSub<ChatEvents> | MemoryPubSub<ChatEvents> | MQTTPubSub<ChatEvents>;
  database: Database;
}
