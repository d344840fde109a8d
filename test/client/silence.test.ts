// The servers here send only what a test tells them to, and the watchdog's ticks pass only when a test says so.
import { once } from 'node:events';
import { createServer, type ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { json } from 'node:stream/consumers';
import { createClient as createSseClient } from 'graphql-sse';
import { createClient as createWsClient } from 'graphql-ws';
import { afterEach, beforeEach, describe, expect, onTestFinished, test, vi } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { until } from '../../devkit/until';
import { withResume } from '../../src/client';

const HEARTBEAT = 15_000;
const query = 'subscription { n }';

beforeEach(() => void vi.useFakeTimers({ toFake: ['setInterval', 'clearInterval'] }));
afterEach(() => void vi.useRealTimers());

async function setUp(transport: string, options: object = {}) {
  const streams: { request: any; write(result: object): void; response?: ServerResponse }[] = [];
  const pings: (() => void)[] = [];
  const server = createServer(async (request, response) => {
    const body: any = await json(request);
    response.writeHead(200, { 'content-type': 'text/event-stream' }).flushHeaders();
    const write = (result) => response.write(`event: next\ndata: ${JSON.stringify(result)}\n\n`);
    streams.push({ request: body.extensions.resume, write, response });
  });
  const wsServer = new WebSocketServer({ server }).on('connection', (socket) => {
    const send = (message) => socket.send(JSON.stringify(message));
    socket.on('message', (data: Buffer) => {
      const { id, type, payload } = JSON.parse(String(data));
      if (type === 'connection_init') send({ type: 'connection_ack' });
      if (type === 'ping') pings.push(() => send({ type: 'pong' }));
      const write = (result) => send({ id, type: 'next', payload: result });
      if (type === 'subscribe') streams.push({ request: payload.extensions.resume, write });
    });
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const address = `127.0.0.1:${(server.address() as AddressInfo).port}`;

  let [attempts, messages] = [0, 0];
  const on = {
    connecting: () => attempts++,
    message: (m: any) => m.type === 'connection_ack' || messages++,
  };
  const plain =
    transport === 'graphql-ws'
      ? createWsClient({ url: `ws://${address}`, webSocketImpl: WebSocket, retryWait: async () => {}, on })
      : createSseClient({ url: `http://${address}`, retry: async () => {}, on });
  const log: unknown[] = [];
  const client: any = withResume(plain, {
    onReady: () => log.push('ready'),
    onGap: (_, reason) => log.push(reason),
    onLive: (isLive) => log.push(isLive),
    ...options,
  });
  const stop = client.subscribe(
    { query },
    {
      next: ({ data }) => log.push(data.n),
      error: (errors) => log.push(errors[0]?.extensions.code ?? errors),
      complete: () => log.push('complete'),
    },
  );
  onTestFinished(() => {
    stop();
    for (const socket of wsServer.clients) socket.terminate();
    server.close().closeAllConnections();
  });

  async function received(send: () => void) {
    const before = messages;
    send();
    await until(() => messages > before);
  }
  const send = (resume?: object, n?: number) =>
    received(() => streams.at(-1)!.write({ data: n && { n }, extensions: resume && { resume } }));
  await until(() => streams.length === 1);
  return {
    log,
    streams,
    pings,
    stop,
    send,
    received,
    /** Confirms the subscription on the connection with this index. */
    async confirm(index: number, update: object = {}) {
      await until(() => streams.length === index + 1);
      await send({ accepted: true, heartbeat: HEARTBEAT });
      await send({ ready: true, cursor: 'A', ...update });
    },
    /** Lets this many heartbeats pass, and says whether the connection was replaced. */
    async isReplacedAfter(heartbeats: number) {
      const before = attempts;
      vi.advanceTimersByTime(heartbeats * HEARTBEAT);
      await new Promise(setImmediate);
      return attempts > before;
    },
  };
}

describe.each(['graphql-ws', 'graphql-sse'])('with %s', (transport) => {
  test('a silent connection is replaced, and the subscription goes on from its cursor', async () => {
    const { log, streams, confirm, send, isReplacedAfter, stop } = await setUp(transport);
    await confirm(0);
    await send({ cursor: 'B' }, 1);
    expect(await isReplacedAfter(1.75)).toBe(false);
    expect(await isReplacedAfter(0.25)).toBe(true);
    await confirm(1, { cursor: 'B' });
    expect(streams[1]!.request.cursor).toBe('B');
    await send({ cursor: 'C' }, 2);
    stop();
    await until(() => log.includes('complete'));
    expect(log).toEqual(['ready', true, 1, false, true, 2, false, 'complete']);
    expect(vi.getTimerCount()).toBe(0);
  });

  test('a quiet connection that shows signs of life is kept', async () => {
    const { pings, confirm, send, received, isReplacedAfter } = await setUp(transport);
    await confirm(0);
    for (let round = 0; round < 3; round++) {
      expect(await isReplacedAfter(1.5)).toBe(false);
      if (transport === 'graphql-sse') await send({});
      else await until(() => pings.length > 0).then(() => received(pings.pop()!));
    }
  });

  test('a message that was announced as large may take minutes, but not for ever', async () => {
    const { confirm, send, isReplacedAfter } = await setUp(transport);
    await confirm(0);
    await send({ large: 2_400_000 });
    expect(await isReplacedAfter(21)).toBe(false);
    expect(await isReplacedAfter(1)).toBe(true);
  });

  test('the next connection gets twice the time, until one has lasted', async () => {
    const { confirm, send, isReplacedAfter } = await setUp(transport);
    await confirm(0);
    await isReplacedAfter(2);
    await confirm(1);
    for (let round = 0; round < 2; round++) {
      expect(await isReplacedAfter(3.75)).toBe(false);
      await send({});
    }
    expect(await isReplacedAfter(2)).toBe(true);
  });

  test('a tab that has slept for an hour keeps its connection', async () => {
    const { confirm, isReplacedAfter } = await setUp(transport);
    await confirm(0);
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 3_600_000);
    onTestFinished(() => clock.mockRestore());
    expect(await isReplacedAfter(0.25)).toBe(false);
  });

  test('heartbeat: false leaves a silent connection alone', async () => {
    const { streams, confirm, isReplacedAfter } = await setUp(transport, { heartbeat: false });
    await confirm(0);
    expect(await isReplacedAfter(100)).toBe(false);
    expect(streams[0]!.request).toEqual({ version: 1, patches: true, edits: true });
  });

  test('without onGap, lost history ends the subscription with its error alone', async () => {
    const { log, confirm, isReplacedAfter } = await setUp(transport, { onGap: undefined, onLive: undefined });
    await confirm(0);
    await isReplacedAfter(2);
    await confirm(1, { gap: 'history-lost' });
    expect(log).toEqual(['ready', 'HISTORY_LOST']);
  });
});

test('an event stream of a server without heartbeats may be quiet, and its reconnect is a gap', async () => {
  const { log, streams, send, isReplacedAfter } = await setUp('graphql-sse');
  await until(() => log.includes('ready'));
  expect(await isReplacedAfter(100)).toBe(false);
  await send(undefined, 1);
  expect(await isReplacedAfter(100)).toBe(false);
  streams[0]!.response!.destroy();
  await until(() => streams.length === 2);
  await send(undefined, 2);
  expect(log).toEqual(['ready', true, 1, false, true, 'not-resumable', 2]);
});

test('a response that breaks while graphql-sse hands over its results is tried again', async () => {
  const event = (resume) => `event: next\ndata: ${JSON.stringify({ extensions: { resume } })}\n\n`;
  const cursors: unknown[] = [];
  async function* body() {
    yield Buffer.from(event({ accepted: true }) + event({ ready: true, cursor: 'A' }));
    throw new TypeError('terminated');
  }
  const fetchFn = async (_, init) => (
    cursors.push(JSON.parse(init.body).extensions.resume.cursor),
    { ok: true, body: body() }
  );
  const error = vi.fn();
  const client = withResume(createSseClient({ url: '/', fetchFn, retry: () => new Promise(() => {}) }));
  onTestFinished(client.subscribe({ query }, { next() {}, error, complete() {} }));
  await until(() => cursors.length === 2);
  expect(cursors).toEqual([undefined, 'A']);
  expect(error).not.toHaveBeenCalled();
});

test.each([0, -1, NaN, Infinity, '5000', true])('heartbeat: %s is refused', (heartbeat: any) => {
  expect(() => withResume(createSseClient({ url: '/' }), { heartbeat })).toThrow(/heartbeat must be/);
});

test('a graphql-sse client with a single connection is refused', () => {
  const client = withResume(
    createSseClient({ url: '/', singleConnection: true, fetchFn: () => new Promise(() => {}) }),
  );
  expect(() => client.iterate({ query })).toThrow(/singleConnection/);
});

test('under Node, a socket whose handshake hangs is left alone, because ending it would crash the process', async () => {
  const server = createServer();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const url = `ws://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const closed = vi.fn();
  const client = withResume(createWsClient({ url, webSocketImpl: WebSocket, on: { closed } }));
  const results = client.iterate({ query });
  const [, socket] = await once(server, 'upgrade');
  vi.advanceTimersByTime(10 * HEARTBEAT);
  expect(closed).not.toHaveBeenCalled();
  socket.destroy();
  await expect(results.next()).rejects.toBeDefined();
  server.close();
});
