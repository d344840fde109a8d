import type { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import {
  CloseCode,
  type ConnectionInitMessage,
  type Context,
  DEPRECATED_GRAPHQL_WS_PROTOCOL,
  type Disposable,
  GRAPHQL_TRANSPORT_WS_PROTOCOL,
  handleProtocols,
  type ServerOptions,
} from 'graphql-ws';
import type { WebSocket, WebSocketServer } from 'ws';
import { Deadlines } from '../server/deadlines';
import { logInternalError } from '../server/host';
import { MessagePacer } from '../server/limits/message-pacer';
import { OperationServer } from '../server/operation-server';
import type {
  DrainOptions,
  LimitOptions,
  ServerLiveOptions,
  ServerResumeOptions,
  ServerStats,
  SharingOptions,
  SocketGuardOptions,
} from '../server/options';
import { type CommonOptions, pick, readSettings } from '../server/settings';
import { hasFlowControl, reportsServerClose } from './bun-sockets';
import { ClientConnection, type ClientHost, PROTOCOL_HOOKS } from './client-connection';
import { type DeflateOptions, Deflater, withoutContextTakeover } from './deflater';
import { createProtocol, GOING_AWAY } from './protocol';
import { adaptVersion5Hooks, IS_VERSION_5 } from './version-5';

const DEFAULT_INIT_TIMEOUT_MS = 3000;
/** Keep-alive leaves a client alone that reads this fast, which is 64 kbit/s. */
const SLOWEST_BYTES_PER_MS = 8;
const MIN_BYTES_PER_PING = 16 * 1024;
/** ws keeps `maxPayload` in 32 bits. */
const MAX_PAYLOAD = 2 ** 31 - 1;

/**
 * The members of a `WebSocketServer` that are used here. The full type can't be used, because `@types/ws` declares it
 * differently for `import` and `require`.
 */
interface SocketServer extends EventEmitter, Pick<WebSocketServer, 'clients' | 'close'> {
  options: Pick<WebSocketServer['options'], 'handleProtocols' | 'maxPayload'>;
}

/** What the hooks find in `ctx.extra`. */
export interface Extra {
  readonly socket: WebSocket;
  readonly request: IncomingMessage;
}

/** What `useServer` returns. */
export interface Server extends Disposable {
  /** Counts what the server holds now. It takes time in proportion to the number of sockets. */
  stats(): ServerStats;
  /**
   * Turns new sockets away, and closes the open ones with 1012, spread evenly over `over` ms, each after its pending
   * results. It resolves when they have closed, at most `timeout` and two seconds after that period. A second call
   * can only shorten the two times. Call `dispose` afterwards.
   */
  drain(options?: DrainOptions): Promise<void>;
  /**
   * Closes every socket with 1001, and then the `WebSocketServer`. It waits two seconds for clients to answer, and five
   * more for running resolvers, iterators' `return()` and the last hooks.
   */
  dispose(): Promise<void>;
}

/**
 * Replaces `useServer` of `graphql-ws/use/ws`, with the same options, hooks and close codes. It parses a query text
 * once, serialises a shared result once, and writes to each socket once per tick. `keepAlive` is the time between
 * pings, in ms.
 */
export function useServer<
  Params extends ConnectionInitMessage['payload'] = ConnectionInitMessage['payload'],
  More extends Record<PropertyKey, unknown> = Record<PropertyKey, never>,
  ContextValue = Record<string, unknown>,
>(
  options: ServerOptions<Params, Extra & Partial<More>> &
    ServerResumeOptions<Context<Params, Extra & Partial<More>>> &
    SharingOptions<ContextValue> &
    ServerLiveOptions &
    LimitOptions &
    SocketGuardOptions<Context<Params, Extra & Partial<More>>>,
  wsServer: SocketServer,
  keepAlive = 12_000,
): Server {
  const settings = readSettings(options as CommonOptions, ['onConnect']);
  const server = new OperationServer(
    IS_VERSION_5 ? { ...settings, ...adaptVersion5Hooks(settings) } : settings,
  );
  const { connectionInitWaitTimeout = DEFAULT_INIT_TIMEOUT_MS, isProd } = options as ServerOptions & {
    isProd?: unknown;
  };
  const wsOptions = wsServer.options as { perMessageDeflate?: boolean | DeflateOptions };
  const { perMessageDeflate } = wsOptions;
  const deflateOptions = perMessageDeflate ? withoutContextTakeover(perMessageDeflate) : undefined;
  const deflaters: Record<number, Deflater> = {};
  const host: ClientHost = {
    ...pick(options as ServerOptions, PROTOCOL_HOOKS),
    server,
    protocol: createProtocol(options.jsonMessageReplacer),
    pacer: new MessagePacer(),
    isProd: typeof isProd === 'boolean' ? isProd : process.env.NODE_ENV === 'production',
    bytesPerPing:
      keepAlive > 0 ? Math.max(Math.ceil(keepAlive) * SLOWEST_BYTES_PER_MS, MIN_BYTES_PER_PING) : Infinity,
    deflaterFor: (windowBits) => (deflaters[windowBits] ??= new Deflater(deflateOptions ?? {}, windowBits)),
    awaitingInit: new Deadlines(connectionInitWaitTimeout, (late) => late.initTimedOut()),
  };
  const awaitingPing: Deadlines<ClientConnection> = new Deadlines(keepAlive, (client) => {
    if (client.reader.keepAlive()) awaitingPing.add(client);
  });
  const clients = new Map<WebSocket, ClientConnection>();

  // All sockets share these listeners, so that an idle socket holds no closures.

  function onMessage(this: WebSocket, data: Buffer): void {
    const client = clients.get(this);
    if (!client || client.session.isShut) return;
    // ws has refused a larger message already, unless the socket comes from another server or from Bun.
    if (data.length > settings.maxRequestBytes) client.refuseMessage('Message too big');
    // The backlog of a socket that can't pause would have no bound.
    else if (hasFlowControl(this)) host.pacer.receive(client, data);
    else client.receive(data);
  }

  function onPing(this: WebSocket): void {
    clients.get(this)?.reader.onPing();
  }

  function onPong(this: WebSocket): void {
    clients.get(this)?.reader.onPong();
  }

  function onError(this: WebSocket, error: Error): void {
    logInternalError('on a WebSocket', error);
    clients.get(this)?.socket.close('crashed', error);
  }

  function onClose(this: WebSocket, code: number, reason: Buffer): void {
    if (!host.isProd && this.protocol === DEPRECATED_GRAPHQL_WS_PROTOCOL) {
      console.warn(
        'graphql-redis-pubsub: a client speaks subscriptions-transport-ws, and must move to graphql-ws',
      );
    }
    const client = clients.get(this);
    if (!client) return;
    // Messages that came before the close are still handled, as graphql-ws would have done.
    host.pacer.afterBacklog(client, () => {
      clients.delete(this);
      awaitingPing.delete(client);
      client.closed(code, String(reason));
    });
  }

  wsServer.options.handleProtocols = handleProtocols;
  if (deflateOptions) wsOptions.perMessageDeflate = deflateOptions;
  // ws refuses a message by the length in its header, and stops decompressing at this size. To ws, 0 is no limit.
  if (settings.maxRequestBytes < (wsServer.options.maxPayload || MAX_PAYLOAD))
    wsServer.options.maxPayload = settings.maxRequestBytes;
  wsServer.once('error', (error) => {
    logInternalError('on the WebSocket server', error);
    for (const { socket } of clients.values()) socket.close('crashed', error);
  });
  wsServer.on('connection', (ws: WebSocket, request: IncomingMessage) => {
    const client = new ClientConnection(host, ws, request);
    clients.set(ws, client);
    ws.on('error', onError);
    ws.on('ping', onPing);
    ws.on('pong', onPong);
    ws.on('close', onClose);
    awaitingPing.add(client);
    if (ws.protocol !== GRAPHQL_TRANSPORT_WS_PROTOCOL)
      return ws.close(CloseCode.SubprotocolNotAcceptable, 'Subprotocol not acceptable');
    ws.on('message', onMessage);
    host.awaitingInit.add(client);
  });

  return {
    stats: () => server.stats(),
    drain: (drainOptions) => server.drain(drainOptions),
    async dispose() {
      const disposed = server.dispose();
      for (const ws of wsServer.clients ?? []) ws.close(GOING_AWAY, 'Going away');
      wsServer.removeAllListeners();
      const closed = new Promise<void>((resolve, reject) => {
        wsServer.close((error) => (error ? reject(error) : resolve()));
        if (!reportsServerClose) resolve();
      });
      await Promise.allSettled([disposed, closed]);
      await closed;
    },
  };
}
