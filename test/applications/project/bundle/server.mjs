// Uses the main entry points of a server, and prints one result of a subscription. It exits only if close() leaves nothing open.
import { buildSchema, parse } from 'graphql';
import { PubSubError, RedisPubSub } from 'graphql-redis-pubsub';
import { toTypeGraphQL } from 'graphql-redis-pubsub/adapters';
import { createSubscribe } from 'graphql-redis-pubsub/execution';
import { useServer } from 'graphql-redis-pubsub/graphql-ws';
import { byArguments, createLoaders } from 'graphql-redis-pubsub/loaders';
import { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';
import { WebSocketServer } from 'ws';

async function main() {
  const pubsub = new RedisPubSub({ connection: process.argv[2], durable: { topics: true } });
  const after = await pubsub.position('number');
  await toTypeGraphQL(pubsub).publish('number', { n: 21 });

  const loaders = createLoaders({ times: () => byArguments((keys, { by }) => keys.map((key) => key * by)) });
  const schema = buildSchema('type Query { unused: Int } type Subscription { double: Int }');
  Object.assign(schema.getSubscriptionType().getFields().double, {
    subscribe: () => pubsub.asyncIterator('number', { after }),
    resolve: ({ n }, _, context, info) => loaders.for(context, info).times.load(n, { by: 2 }),
  });
  const subscribe = createSubscribe({ scope: () => 'public' });
  const server = useServer({ schema, subscribe }, new WebSocketServer({ noServer: true }));
  const results = await subscribe({ schema, document: parse('subscription { double }'), contextValue: {} });
  const { value: result } = await results.next();

  await results.return();
  await server.dispose();
  await pubsub.close();
  const error = await pubsub.publish('number', { n: 0 }).catch((reason) => reason);
  const refusal = error instanceof PubSubError && `${error.name} ${error.code}`;
  console.log(JSON.stringify({ result, refusal, mqtt: typeof MQTTPubSub }));
}

void main();
