// What must hold on every graphql-ws that package.json allows. Version 5 gives its hooks other arguments.
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { buildSchema } from 'graphql';
import { createClient } from 'graphql-ws';
import { expect, it, onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { useServer } from '../../src/graphql-ws';

it('serves shared results, calls its hooks as graphql-ws does, and lets go of a client that leaves', async () => {
  const pubsub = new MemoryPubSub();
  const schema = buildSchema('type Query { unused: Int } type Subscription { tick: Int }');
  let executions = 0;
  Object.assign(schema.getSubscriptionType()!.getFields().tick!, {
    subscribe: () => pubsub.asyncIterator('tick'),
    resolve: ({ n }) => (executions++, n),
  });
  const operations: unknown[] = [];
  const completed: unknown[] = [];
  const wsServer = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  const server = useServer(
    {
      schema,
      subscribe: createSubscribe({ scope: () => 'all' }),
      onComplete: (_ctx, idOrMessage: any) => void completed.push(idOrMessage.id ?? idOrMessage),
      onOperation: (...args) => void operations.push(args.at(-1)),
      onNext: (...args: any[]) => ({ ...args.at(-1), extensions: { operation: args.at(-2).operationName } }),
    },
    wsServer,
  );
  onTestFinished(async () => {
    await server.dispose();
    await pubsub.close();
  });
  await once(wsServer, 'listening');

  const url = `ws://127.0.0.1:${(wsServer.address() as AddressInfo).port}`;
  const clients = [1, 2].map(() => createClient({ url, webSocketImpl: WebSocket, retryAttempts: 0 }));
  const request = { query: 'subscription Ticks { tick }', operationName: 'Ticks' };
  const results = clients.map((client) => client.iterate(request).next());
  await until(() => pubsub.stats().subscriptions === 2);
  await pubsub.publish('tick', { n: 7 });

  const value = { data: { tick: 7 }, extensions: { operation: 'Ticks' } };
  expect(await Promise.all(results)).toEqual(clients.map(() => ({ value, done: false })));
  expect(executions).toBe(1);
  expect(operations.map((stream: any) => Symbol.asyncIterator in stream)).toEqual([true, true]);
  for (const client of clients) await client.dispose();
  await until(() => pubsub.stats().subscriptions === 0 && completed.length === 2);
  expect(completed).toEqual([expect.any(String), expect.any(String)]);
});
