// A GraphQL server for end-to-end.test.ts. It takes the URL of Redis, and tells its parent its port.
import type { AddressInfo } from 'node:net';
import { buildSchema } from 'graphql';
import { useServer } from 'graphql-ws/use/ws';
import { WebSocketServer } from 'ws';
import { cursorOf, RedisPubSub } from '../../../src';

const pubsub = new RedisPubSub({ connection: process.argv[2], durable: { topics: 'ticks' } });

const schema = buildSchema(`
  type Query { unused: Int }
  type Tick { n: Int!, cursor: String! }
  type Subscription { tick(after: String): Tick! }
`);
Object.assign(schema.getSubscriptionType()!.getFields().tick, {
  subscribe: (_, { after }) => pubsub.asyncIterator('ticks', { after }),
  resolve: (tick) => ({ n: tick.n, cursor: cursorOf(tick) }),
});

const server = new WebSocketServer({ host: '127.0.0.1', port: 0 });
useServer({ schema }, server);
server.on('listening', () => process.send!((server.address() as AddressInfo).port));
process.on('disconnect', () => process.exit());
