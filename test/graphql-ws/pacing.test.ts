import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { buildSchema } from 'graphql';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { useServer } from '../../src/graphql-ws';
import { range } from '../support/messages';
import { join, listen } from './rig';

test('a flood of messages is handled in order, over many turns, even if the client then closes', async () => {
  const seen: number[] = [];
  let [inThisTurn, mostInOneTurn] = [0, 0];
  const onPing = (_, payload) => {
    if (inThisTurn === 0) setImmediate(() => (inThisTurn = 0));
    if (seen.push(payload.n) <= 5000) mostInOneTurn = Math.max(mostInOneTurn, ++inThisTurn);
  };
  const sockets = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  const server = useServer({ schema: buildSchema('type Query { a: Int }'), onPing }, sockets);
  onTestFinished(async () => await server.dispose());
  await once(sockets, 'listening');
  const client = new WebSocket(`ws://127.0.0.1:${(sockets.address() as any).port}`, 'graphql-transport-ws');
  await once(client, 'open');
  client.send('{"type":"connection_init"}');
  for (const n of range(10_000)) client.send(JSON.stringify({ type: 'ping', payload: { n } }));
  client.close();
  await until(() => server.stats().sockets === 0, 'the socket to close');
  expect(seen).toEqual(range(10_000));
  expect(mostInOneTurn).toBeLessThanOrEqual(300);
});

test("the messages that wait for a later turn keep their socket's async context", async () => {
  const storage = new AsyncLocalStorage<string>();
  const users: unknown[] = [];
  const { url, wsServer } = await listen({ onPing: () => void users.push(storage.getStore()) });
  await join(url);
  const [socket] = wsServer.clients;
  storage.run('ada', () => {
    for (let count = 0; count < 250; count++) socket!.emit('message', Buffer.from('{"type":"ping"}'), false);
  });
  await until(() => users.length === 250, 'every ping');
  expect(new Set(users)).toEqual(new Set(['ada']));
});
