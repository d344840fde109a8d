// The client against scripted servers: those that don't resume, and one that sends cursor patches.
import { once } from 'node:events';
import { createClient } from 'graphql-ws';
import { expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { withResume } from '../../src/client';

const query = 'subscription { n }';

/** A server that acknowledges, answers a ping with a bare pong as Mercurius does, and otherwise says what it is told. */
async function scripted(callbacks = {}) {
  const wsServer = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  await once(wsServer, 'listening');
  const requests: any[] = [];
  let socket: WebSocket;
  wsServer.on('connection', (connection) => {
    socket = connection;
    connection.on('message', (data: Buffer) => {
      const message = JSON.parse(String(data));
      if (message.type === 'connection_init') connection.send('{"type":"connection_ack"}');
      if (message.type === 'ping') connection.send('{"type":"pong"}');
      if (message.type === 'subscribe') requests.push(message);
    });
  });
  const url = `ws://127.0.0.1:${(wsServer.address() as any).port}`;
  const plain = createClient({ url, webSocketImpl: WebSocket, retryWait: async () => {} });
  onTestFinished(async () => {
    await plain.dispose();
    await new Promise((resolve) => wsServer.close(resolve));
  });
  const log: unknown[] = [];
  const client = withResume(plain, {
    onReady: () => log.push('ready'),
    onGap: (_, reason) => log.push(reason),
    ...callbacks,
  });
  const nextRequest = async (count = requests.length) => (await until(() => requests[count])).payload;
  return {
    log,
    subscribe(payload) {
      const error = (errors) => log.push(errors[0].extensions.code);
      client.subscribe<any>(payload, { next: ({ data }) => log.push(data.n), error, complete() {} });
      return nextRequest();
    },
    send: (payload) => socket.send(JSON.stringify({ id: requests.at(-1).id, type: 'next', payload })),
    /** Closes the connection behind all that has been sent, and gives the request that the next one brings. */
    reconnect: () => (socket.close(1012), nextRequest()),
  };
}

const update = (resume, rest = {}) => ({ ...rest, extensions: { resume } });

test('a server whose pong has no payload is found out, and a cut before its first event is a gap', async () => {
  const { subscribe, reconnect, log } = await scripted();
  await subscribe({ query });
  await reconnect();
  await until(() => log.length > 0);
  expect(log).toEqual(['ready', 'not-resumable']);
});

test('a persisted query hears of a gap on a server without resume', async () => {
  const { subscribe, reconnect, send, log } = await scripted();
  await subscribe({ query: '', extensions: { persistedQuery: { sha256Hash: 'abc' } } });
  send({ data: { n: 1 } });
  await reconnect();
  send({ data: { n: 3 } });
  await until(() => log.includes(3));
  expect(log).toEqual([1, 'ready', 'not-resumable', 3]);
});

test('without onGap, a cursor that the next server ignores ends the subscription', async () => {
  const { subscribe, reconnect, send, log } = await scripted({ onGap: undefined });
  await subscribe({ query });
  send(update({ accepted: true }));
  send(update({ ready: true, cursor: 'a' }));
  await reconnect();
  send({ data: { n: 3 } });
  await until(() => log.length > 1);
  expect(log).toEqual(['ready', 'GAP']);
});

test("the pong for graphql-ws's own earlier ping doesn't conclude a probe", () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const listeners: any = {};
  const plain: any = { on: (event, listener) => (listeners[event] = listener), subscribe: () => () => {} };
  const onReady = vi.fn();
  const client = withResume(plain, { onReady });
  listeners.connected({ send() {} });
  listeners.ping(false);
  client.subscribe({ query }, { next() {}, error() {}, complete() {} });
  vi.advanceTimersByTime(1000);
  listeners.pong(true);
  expect(onReady).not.toHaveBeenCalled();
  listeners.pong(true, { of: 'its own' });
  expect(onReady).toHaveBeenCalledOnce();
});

test('each connection gets the payload as it is then', async () => {
  const { subscribe, reconnect } = await scripted();
  const payload: any = { query, documentId: 'first' };
  const resume = { version: 1, patches: true, edits: true, heartbeat: 15_000 };
  expect(await subscribe(payload)).toEqual({ query, documentId: 'first', extensions: { resume } });
  const changes = {
    query: 'subscription N { n }',
    operationName: 'N',
    variables: { since: 2 },
    documentId: 'n',
  };
  Object.assign(payload, changes, { extensions: { token: 'new' } });
  expect(await reconnect()).toEqual({ ...changes, extensions: { token: 'new', resume } });
});

test('patches replace segments of the cursor in order, with a result or without', async () => {
  const { subscribe, reconnect, send, log } = await scripted();
  await subscribe({ query });
  send(update({ accepted: true }));
  send(update({ ready: true, cursor: 'proof~a0~b0~c0' }));
  send(update({ patch: { 1: 'a1' } }, { data: { n: 1 } }));
  send(update({ patch: { 1: 'a2', 3: 'c1' } }));
  send({ data: { n: 2 } });
  expect((await reconnect()).extensions.resume.cursor).toBe('proof~a2~b0~c1');
  send(update({ accepted: true }));
  send(update({ ready: true, cursor: 'other~a2' }));
  send(update({ patch: { 0: 'changed' }, gap: 'gap' }));
  expect((await reconnect()).extensions.resume.cursor).toBe('changed~a2');
  expect(log).toEqual(['ready', 1, 2, 'gap']);
});
