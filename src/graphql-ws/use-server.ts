import type { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import {
  type ConnectionInitMessage,
  type Context,
  DEPRECATED_GRAPHQL_WS_PROTOCOL,
  type Disposable,
  handleProtocols,
  type ServerOptions,
} from 'graphql-ws';
import type { WebSocket, WebSocketServer } from 'ws';
import { reportCloseOnBun } from './bun-sockets';
import { GOING_AWAY } from './close-reasons';
import { Connection, type ConnectionHost, logInternalError } from './connection';
import { Deadlines } from './deadlines';
import { DocumentCache } from './document-cache';
import { checkDrainOptions, Drain } from './drain';
import type { Extra } from './extra';
import { MessagePacer } from './message-pacer';
import type { DrainOptions, LimitOptions, ResumeOptions, SocketGuardOptions } from './options';
import { type Options, readSettings } from './settings';

/**
 * The members of a `WebSocketServer` that are used here. The full type can't be used, because `@types/ws` declares it
 * differently for `import` and `require`.
 */
interface SocketServer extends EventEmitter, Pick<WebSocketServer, 'clients' | 'close'> {
  options: Pick<WebSocketServer['options'], 'handleProtocols'>;
}

/** What a server holds at one moment. */
export interface ServerStats {
  /** The sockets that haven't closed yet. */
  sockets: number;
  /** The queries, mutations and subscriptions that are starting or running. */
  operations: number;
  /** The bytes that have been sent on all sockets, and that the operating system hasn't taken yet. */
  bufferedBytes: number;
  /** The query texts in the document cache. */
  cachedDocuments: number;
  /** An estimate of the memory that the document cache takes. */
  cachedDocumentBytes: number;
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
}

/**
 * Replaces `useServer` of `graphql-ws/use/ws`, with the same options, hooks and close codes. It parses a query text
 * once, serialises a shared result once, and writes to each socket once per tick. `keepAlive` is the time between
 * pings, in ms.
 */
export function useServer<
  Params extends ConnectionInitMessage['payload'] = ConnectionInitMessage['payload'],
  More extends Record<PropertyKey, unknown> = Record<PropertyKey, never>,
>(
  options: ServerOptions<Params, Extra & Partial<More>> &
    ResumeOptions<Context<Params, Extra & Partial<More>>> &
    LimitOptions &
    SocketGuardOptions<Context<Params, Extra & Partial<More>>>,
  wsServer: SocketServer,
  keepAlive = 12_000,
): Server {
  const settings = readSettings(options as Options);
  const deadlines = new Deadlines<Connection>();
  const host: ConnectionHost = {
    settings,
    documents: new DocumentCache(),
    awaitingInit: deadlines.createList(settings.connectionInitWaitTimeout, (late) => late.initTimedOut()),
    awaitingPing: deadlines.createList(keepAlive, (connection) => connection.keepAlive()),
  };
  const connections = new Map<WebSocket, Connection>();
  let drain: Drain | undefined;
  const pacer = new MessagePacer(
    (socket, text) => connections.get(socket)?.receive(text),
    (socket) => connections.get(socket)?.writer.hasPausedReading || socket.resume(),
  );

  // All sockets share these listeners, so that an idle socket holds no closures.

  function onMessage(this: WebSocket, data: Buffer): void {
    pacer.receive(this, String(data));
  }

  function onPong(this: WebSocket): void {
    const connection = connections.get(this);
    if (connection) connection.hasAnsweredPing = true;
  }

  function onError(this: WebSocket, error: Error): void {
    logInternalError('on a WebSocket', error);
    connections.get(this)?.closeWithError(error);
  }

  function onClose(this: WebSocket, code: number, reason: Buffer): void {
    // Messages that came before the close are still handled, as graphql-ws would have done.
    pacer.drain(this);
    const connection = connections.get(this);
    connections.delete(this);
    if (!settings.isProd && this.protocol === DEPRECATED_GRAPHQL_WS_PROTOCOL) {
      console.warn(
        'graphql-redis-pubsub: a client speaks subscriptions-transport-ws, and must move to graphql-ws',
      );
    }
    if (!connection) return;
    const hooks = connection
      .closed(code, String(reason))
      .catch((error: unknown) => logInternalError('while a WebSocket closed', error));
    drain?.onClosed(connection, hooks);
  }

  wsServer.options.handleProtocols = handleProtocols;
  wsServer.once('error', (error) => {
    logInternalError('on the WebSocket server', error);
    for (const connection of connections.values()) connection.closeWithError(error);
  });
  wsServer.on('connection', (socket: WebSocket, request: IncomingMessage) => {
    const connection = new Connection(host, socket, request);
    connections.set(socket, connection);
    socket.on('error', onError);
    socket.on('pong', onPong);
    socket.on('close', onClose);
    if (connection.open()) socket.on('message', onMessage);
    drain?.refuse(connection);
  });

  return {
    stats() {
      let operations = 0;
      let bufferedBytes = 0;
      for (const [socket, connection] of connections) {
        operations += connection.operations.size;
        bufferedBytes += socket.bufferedAmount;
      }
      const { size: cachedDocuments, bytes: cachedDocumentBytes } = host.documents;
      return { sockets: connections.size, operations, bufferedBytes, cachedDocuments, cachedDocumentBytes };
    },

    async drain(drainOptions = {}) {
      checkDrainOptions(drainOptions);
      if (drain) drain.shorten(drainOptions);
      else drain = new Drain(connections.values(), drainOptions);
      await drain.done;
    },

    async dispose() {
      for (const socket of wsServer.clients ?? connections.keys()) socket.close(GOING_AWAY, 'Going away');
      drain?.shorten({ over: 0 });
      wsServer.removeAllListeners();
      host.documents.clear();
      await new Promise<void>((resolve, reject) => {
        reportCloseOnBun(connections.keys(), resolve);
        wsServer.close((error) => (error ? reject(error) : resolve()));
      });
    },
  };
}
