export * from 'graphql-redis-pubsub/client';
