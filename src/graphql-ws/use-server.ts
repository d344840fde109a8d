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
import { SharedResultSender } from './shared-result-sender';
import { SocketWriter } from './socket-writer';

/** What the hooks find in `ctx.extra`. */
export interface Extra {
  readonly socket: WebSocket;
  readonly request: IncomingMessage;
}

/**
 * The members of a `WebSocketServer` that are used here. The full type can't be used, because `@types/ws` declares it
 * differently for `import` and `require`.
 */
interface SocketServer extends EventEmitter, Pick<WebSocketServer, 'clients' | 'close'> {
  options: Pick<WebSocketServer['options'], 'handleProtocols'>;
}

const GOING_AWAY = 1001;
const MAX_CLOSE_REASON_BYTES = 123;
const GENERIC_CLOSE_REASON = 'Internal server error';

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
  const writers = new WeakMap<Extra, SocketWriter>();
  const server = makeServer(withSharedResultSender(options, writers));

  function closeWithError(sockets: Iterable<WebSocket>, where: string, error: unknown): void {
    console.error(`graphql-redis-pubsub: internal error ${where}:`, error);
    const message = error instanceof Error ? error.message : String(error);
    const reason =
      isProd || Buffer.byteLength(message) > MAX_CLOSE_REASON_BYTES ? GENERIC_CLOSE_REASON : message;
    for (const socket of sockets) socket.close(CloseCode.InternalServerError, reason);
  }

  function serve(socket: WebSocket, request: IncomingMessage): void {
    const writer = new SocketWriter(socket, request?.socket);
    const extra = { socket, request } as Extra & Partial<More>;
    writers.set(extra, writer);
    socket.once('error', (error) => closeWithError([socket], 'on a WebSocket', error));
    const stopPinging =
      keepAlive > 0 && Number.isFinite(keepAlive) ? startPinging(socket, keepAlive) : undefined;

    const closed = server.opened(
      {
        protocol: socket.protocol,
        send: (text) => writer.send(text),
        close: (code, reason) => socket.close(code, reason),
        onMessage(handle) {
          socket.on('message', (data: Buffer) => {
            handle(String(data)).catch((error: unknown) =>
              closeWithError([socket], 'while handling a message', error),
            );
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
      closed(code, String(reason)).catch((error: unknown) =>
        closeWithError([], 'while a WebSocket closed', error),
      );
    });
  }

  wsServer.options.handleProtocols = handleProtocols;
  wsServer.once('error', (error) => closeWithError(wsServer.clients, 'on the WebSocket server', error));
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

/**
 * Returns options that wrap every subscription in a `SharedResultSender`. If there is a `jsonMessageReplacer`, they
 * are returned unchanged, because a replacer must see every value of every message.
 */
function withSharedResultSender<Params extends ConnectionInitMessage['payload'], Context extends Extra>(
  options: ServerOptions<Params, Context>,
  writers: WeakMap<Extra, SocketWriter>,
): ServerOptions<Params, Context> {
  const { onOperation, onNext, jsonMessageReplacer } = options;
  if (jsonMessageReplacer) return options;
  const wrapOperation: ServerOptions<Params, Context>['onOperation'] = async (...given) => {
    const [ctx, id, payload, args, original] = given;
    // graphql-ws 5 passes a message in place of the id, and different arguments after it. With that version, nothing
    // is wrapped and graphql-ws sends every result itself.
    if (typeof id !== 'string') return onOperation?.(...given);
    const results = (await onOperation?.(...given)) || original;
    const writer = writers.get(ctx.extra);
    // graphql-ws ends only an iterable that has a `return` of its own.
    if (!writer || !isAsyncIterable(results) || !('return' in results)) return results;
    const source = results as AsyncIterableIterator<ExecutionResult>;
    return new SharedResultSender(
      source,
      id,
      writer,
      onNext && ((result) => onNext(ctx, id, payload, args, result)),
    );
  };
  // The options may be an instance of a class, whose methods a spread would lose, so the new object inherits from
  // them.
  return Object.create(options, { onOperation: { value: wrapOperation } }) as ServerOptions<Params, Context>;
}

/**
 * Pings at every interval, and terminates a socket that hasn't answered the last ping. Returns a function that stops
 * it.
 */
function startPinging(socket: WebSocket, interval: number): () => void {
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
