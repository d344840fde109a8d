import 'server-only';
import { remember } from '@epic-web/remember';
import { RedisPubSub } from 'graphql-redis-pubsub';
import { redisCache } from 'graphql-redis-pubsub/loaders';
import type { Product } from './backend';

// Next may evaluate this module once for each bundle, and does so again at each hot reload. `remember` keeps one value
// for the process. The exports are functions so that `next build`, which imports the module, connects to nothing.

export const getPubSub = () =>
  remember(
    'pubsub',
    () =>
      new RedisPubSub<{ 'catalog.changed': { path: string } }>({
        connection: process.env.REDIS_URL,
        durable: { topics: ['catalog.changed'] },
        // This is also the longest that a page waits for `position` while Redis is away.
        publishTimeout: 2000,
      }),
  );

export const getProductCache = () =>
  remember('product-cache', () =>
    redisCache<string, Product>({
      client: getPubSub().getPublisher(),
      name: 'products',
      ttl: 60_000,
      staleWhileRevalidate: 600_000,
      // `catalog/tea/sencha` is also dropped by invalidating `catalog/tea` or `catalog`.
      tags: (id) => `catalog/${id}`,
    }),
  );
