import { once } from 'node:events';
import { buildSchema } from 'graphql';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { useServer } from '../../src/graphql-ws';
import { range } from '../support/messages';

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
