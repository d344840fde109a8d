const { AsyncLocalStorage } = require('node:async_hooks');
const { RedisPubSub } = require('graphql-redis-pubsub');
const { Cluster } = require('ioredis');

const { connection, seeds, durable } = JSON.parse(process.env.SETTINGS);

/** Holds the name of the tenant whose request is running. */
const tenant = new AsyncLocalStorage();
/** What the engine has reported, each with the tenant that `onEvent` ran as. */
const events = [];
let pubsub;

/** The engine. It is made on first use, so its connections and timers start inside one tenant's request. */
function getPubSub() {
  if (pubsub) return pubsub;
  const cluster = seeds && new Cluster(seeds);
  pubsub = new RedisPubSub({
    ...(cluster ? { publisher: cluster, subscriber: cluster } : { connection }),
    durable: durable ? { topics: true } : undefined,
    onEvent: ({ type, role }) => events.push({ type, role, tenant: tenant.getStore() }),
  });
  return pubsub;
}

module.exports = { events, getPubSub, tenant };
