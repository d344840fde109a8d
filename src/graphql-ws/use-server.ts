import type { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import type { ExecutionResult } from 'graphql';
import {
  CloseCode,
  type ConnectionInitMessage,
  DEPRECATED_GRAPHQL_WS_PROTOCOL,
  type Disposable,
  handleProtocols,
  makeServer,
  type ServerOptions,
} from 'graphql-ws';
import type { WebSocket, WebSocketServer } from 'ws';
import { isAsyncIterable } from '../util/promises';
import { Relay } from './relay';
import { SocketWriter } from './socket-writer';

/** What the hooks find in `ctx.extra`. */
export interface Extra {
  readonly socket: WebSocket;
  readonly request: IncomingMessage;
}

/** What is used of a `WebSocketServer`. The whole type differs between `import` and `require` in `@types/ws`. */
interface SocketServer extends EventEmitter, Pick<WebSocketServer, 'clients' | 'close'> {
  options: Pick<WebSocketServer['options'], 'handleProtocols'>;
}

const GOING_AWAY = 1001;
const LONGEST_CLOSE_REASON = 123;
const MASKED = 'Internal server error';

/**
 * Replaces `useServer` of `graphql-ws/use/ws`, with the same options, hooks and close codes. It serialises a shared
 * result once, and writes to each socket once per tick. `keepAlive` is the time between pings, in ms.
 */
export function useServer<
  Params extends ConnectionInitMessage['payload'] = ConnectionInitMessage['payload'],
  More extends Record<PropertyKey, unknown> = Record<PropertyKey, never>,
>(
  options: ServerOptions<Params, Extra & Partial<More>>,
  wsServer: SocketServer,
  keepAlive = 12_000,
): Disposable {
  const { isProd = process.env.NODE_ENV === 'production' } = options as { isProd?: boolean };
  const outlets = new WeakMap<Extra, SocketWriter>();
  const server = makeServer(withRelays(options, outlets));

  function fail(sockets: Iterable<WebSocket>, where: string, error: unknown): void {
    console.error(`graphql-redis-pubsub: internal error ${where}:`, error);
    const message = error instanceof Error ? error.message : String(error);
    const reason = isProd || Buffer.byteLength(message) > LONGEST_CLOSE_REASON ? MASKED : message;
    for (const socket of sockets) socket.close(CloseCode.InternalServerError, reason);
  }

  function serve(socket: WebSocket, request: IncomingMessage): void {
    const outlet = new SocketWriter(socket, request?.socket);
    const extra = { socket, request } as Extra & Partial<More>;
    outlets.set(extra, outlet);
    socket.once('error', (error) => fail([socket], 'on a WebSocket', error));
    const stopPinging = keepAlive > 0 && Number.isFinite(keepAlive) ? ping(socket, keepAlive) : undefined;

    const closed = server.opened(
      {
        protocol: socket.protocol,
        send: (text) => outlet.send(text),
        close: (code, reason) => socket.close(code, reason),
        onMessage(handle) {
          socket.on('message', (data: Buffer) => {
            handle(String(data)).catch((error: unknown) => fail([socket], 'while handling a message', error));
          });
        },
      },
      extra,
    );
    socket.once('close', (code, reason) => {
      stopPinging?.();
      if (!isProd && socket.protocol === DEPRECATED_GRAPHQL_WS_PROTOCOL) {
        console.warn(
          'graphql-redis-pubsub: a client speaks subscriptions-transport-ws, and must move to graphql-ws',
        );
      }
      closed(code, String(reason)).catch((error: unknown) => fail([], 'while a WebSocket closed', error));
    });
  }

  wsServer.options.handleProtocols = handleProtocols;
  wsServer.once('error', (error) => fail(wsServer.clients, 'on the WebSocket server', error));
  wsServer.on('connection', serve);
  return {
    async dispose() {
      for (const socket of wsServer.clients) socket.close(GOING_AWAY, 'Going away');
      wsServer.removeAllListeners();
      await new Promise<void>((resolve, reject) =>
        wsServer.close((error) => (error ? reject(error) : resolve())),
      );
    },
  };
}

/** Puts a relay in front of every subscription. A replacer must see every value, so it rules that out. */
function withRelays<Params extends ConnectionInitMessage['payload'], Context extends Extra>(
  options: ServerOptions<Params, Context>,
  outlets: WeakMap<Extra, SocketWriter>,
): ServerOptions<Params, Context> {
  const { onOperation, onNext, jsonMessageReplacer } = options;
  if (jsonMessageReplacer) return options;
  const relayed: ServerOptions<Params, Context>['onOperation'] = async (...given) => {
    const [ctx, id, payload, args, original] = given;
    // graphql-ws 5 has a message in the id's place, and other arguments after it. There it sends every result itself.
    if (typeof id !== 'string') return onOperation?.(...given);
    const results = (await onOperation?.(...given)) || original;
    const outlet = outlets.get(ctx.extra);
    // graphql-ws ends only an iterable that has a `return` of its own.
    if (!outlet || !isAsyncIterable(results) || !('return' in results)) return results;
    const source = results as AsyncIterableIterator<ExecutionResult>;
    return new Relay(source, id, outlet, onNext && ((result) => onNext(ctx, id, payload, args, result)));
  };
  // By inheritance, because the options may be an instance of a class.
  return Object.create(options, { onOperation: { value: relayed } }) as ServerOptions<Params, Context>;
}

/** Pings now and then, and ends a socket that hasn't answered by the next time. Returns a function that stops. */
function ping(socket: WebSocket, interval: number): () => void {
  let answered = true;
  socket.on('pong', () => (answered = true));
  const timer = setInterval(() => {
    if (!answered) return socket.terminate();
    if (socket.readyState !== socket.OPEN) return;
    answered = false;
    socket.ping();
  }, interval);
  return () => clearInterval(timer);
}
