import { RedisPubSub } from 'graphql-redis-pubsub';
import { createLive } from 'graphql-redis-pubsub/live';
import { createOutbox } from 'graphql-redis-pubsub/postgres';
import { createPresence } from 'graphql-redis-pubsub/presence';
import type { Comment } from '../operations';
import { pool } from './database';
import { setting } from './settings';

export const pubsub = new RedisPubSub<Record<`comments.${string}`, Comment[]>>({
  connection: setting('REDIS_URL'),
  // The history is short, so that it is easy to outrun when you try the example.
  durable: { topics: ['comments.*'], maxLength: 20 },
});
export const live = createLive(pubsub);
export const presence = createPresence(pubsub);
export const outbox = createOutbox({ pool, pubsub, live });
