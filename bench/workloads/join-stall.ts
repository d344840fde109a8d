import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { setTimeout } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import type { Contender } from '../harness/row';
import { watchEventLoop } from './stall';

/** The client runs in another thread, so that it writes its frames as fast as the server's socket takes them. */
const CLIENT = `
const { url, count, ws } = require('node:worker_threads').workerData;
const socket = new (require(ws))(url, 'graphql-transport-ws');
socket.once('open', () => socket.send('{"type":"connection_init"}'));
socket.once('message', () => {
  for (let id = 0; id < count; id++) {
    const query = 'subscription { changed(topic: "join.' + id + '") }';
    socket.send(JSON.stringify({ id: String(id), type: 'subscribe', payload: { query } }));
  }
});`;

/** The longest the event loop is held, in ms, while one socket subscribes to many durable topics and then leaves. */
export function joinStall(size: number): Contender {
  return async ({ servers, warmUp }) => {
    const { buildSchema } = await import('graphql');
    const { WebSocketServer } = await import('ws');
    const { RedisPubSub } = await import('graphql-redis-pubsub');
    const { useServer } = await import('graphql-redis-pubsub/graphql-ws');
    const count = warmUp ? size / 10 : size;
    const pubsub = new RedisPubSub({ connection: servers, durable: { topics: true } });
    const schema = buildSchema(
      'type Query { unused: Int } type Subscription { changed(topic: String!): Int }',
    );
    let confirmed = 0;
    schema.getSubscriptionType()!.getFields().changed!.subscribe = (_, { topic }) => {
      const iterator = pubsub.asyncIterator(topic as string);
      void iterator.ready().then(() => confirmed++);
      return iterator;
    };
    const sockets = new WebSocketServer({ host: '127.0.0.1', port: 0 });
    const server = useServer({ schema, maxSubscriptions: count }, sockets);
    await once(sockets, 'listening');
    const url = `ws://127.0.0.1:${(sockets.address() as AddressInfo).port}`;

    const stopWatchingJoin = watchEventLoop();
    const start = performance.now();
    const client = new Worker(CLIENT, { eval: true, workerData: { url, count, ws: require.resolve('ws') } });
    await until(() => confirmed === count);
    const total = performance.now() - start;
    const joining = await stopWatchingJoin();

    const stopWatchingLeave = watchEventLoop();
    await client.terminate();
    await until(() => pubsub.stats().topics === 0);
    await Promise.all([server.dispose(), pubsub.getSubscriber().ping()]);
    const leaving = await stopWatchingLeave();
    await pubsub.close();
    return { value: joining, extras: { 'ms in all': total, 'ms of stall on leaving': leaving } };
  };
}

async function until(condition: () => boolean): Promise<void> {
  while (!condition()) await setTimeout(10);
}
