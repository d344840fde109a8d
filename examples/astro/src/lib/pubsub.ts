import { remember } from '@epic-web/remember';
import { RedisPubSub } from 'graphql-redis-pubsub';

/** Gives the process's one engine. `remember` keeps it when the development server reloads this module. */
export const getPubSub = () =>
  remember(
    'pubsub',
    () =>
      new RedisPubSub<{ 'board.changed': { projectId: string } }>({
        connection: process.env.REDIS_URL,
        durable: { topics: ['board.changed'] },
        // This is also the longest that a page waits for `position` while Redis is away.
        publishTimeout: 2000,
      }),
  );
