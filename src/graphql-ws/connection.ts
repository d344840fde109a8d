import type { IncomingMessage } from 'node:http';
import {
  CloseCode,
  type ConnectionInitMessage,
  GRAPHQL_TRANSPORT_WS_PROTOCOL,
  type Message,
  MessageType,
  parseMessage,
  type PingMessage,
  type PongMessage,
  stringifyMessage,
  type SubscribeMessage,
} from 'graphql-ws';
import type { WebSocket } from 'ws';
import { isObject } from '../util/check';
import type { DeadlineList } from './deadlines';
import type { DocumentCache } from './document-cache';
import { endResults, Operation, type OperationOwner } from './operation';
import type { HookContext, Settings } from './settings';
import { SocketWriter } from './socket-writer';
import { startOperation } from './start-operation';

const MAX_CLOSE_REASON_BYTES = 123;

/** What a connection needs of its server. */
export interface ConnectionHost {
  readonly settings: Settings;
  readonly documents: DocumentCache;
  /** The connections that have yet to send `connection_init`. */
  readonly awaitingInit: DeadlineList<Connection>;
  /** The connections that wait for their next ping. */
  readonly awaitingPing: DeadlineList<Connection>;
}

/** One client's socket. It speaks the graphql-transport-ws protocol, and calls the hooks as graphql-ws does. */
export class Connection implements OperationOwner {
  readonly ctx: HookContext;
  readonly writer: SocketWriter;
  /** The operation that each id stands for now. `ctx.subscriptions` has the same keys, unless a hook changes it. */
  readonly operations = new Map<string, Operation>();
  /** Whether the client has answered the last ping. */
  hasAnsweredPing = true;

  constructor(
    readonly host: ConnectionHost,
    readonly socket: WebSocket,
    request: IncomingMessage,
  ) {
    this.writer = new SocketWriter(socket, request?.socket);
    this.ctx = {
      connectionInitReceived: false,
      acknowledged: false,
      subscriptions: Object.create(null) as HookContext['subscriptions'],
      extra: { socket, request },
    };
  }

  /** Starts the connection's timeouts. Returns false, and closes the socket, if the client speaks another protocol. */
  open(): boolean {
    this.host.awaitingPing.add(this);
    if (this.socket.protocol !== GRAPHQL_TRANSPORT_WS_PROTOCOL) {
      this.socket.close(CloseCode.SubprotocolNotAcceptable, 'Subprotocol not acceptable');
      return false;
    }
    this.host.awaitingInit.add(this);
    return true;
  }

  /** Handles one message from the client. */
  receive(text: string): void {
    let message: Message;
    try {
      message = parseMessage(text, this.host.settings.jsonMessageReviver);
    } catch {
      return this.socket.close(CloseCode.BadRequest, 'Invalid message received');
    }
    if (message.type === MessageType.Subscribe) this.subscribe(message);
    else this.handle(message).catch((error: unknown) => this.crash(error));
  }

  /** Sends a message, and returns a promise only if the sender must wait. Throws if it can't be serialised. */
  send(message: Message): Promise<void> | undefined {
    return this.writer.send(stringifyMessage(message, this.host.settings.jsonMessageReplacer));
  }

  /** Lets the client use an operation's id again, unless the id already stands for a later operation. */
  release(operation: Operation): void {
    if (this.operations.get(operation.id) === operation) this.forget(operation.id);
  }

  /** Pings the client, or terminates the socket if the last ping wasn't answered. */
  keepAlive(): void {
    const { socket } = this;
    if (!this.hasAnsweredPing) return socket.terminate();
    this.host.awaitingPing.add(this);
    if (socket.readyState !== socket.OPEN) return;
    this.hasAnsweredPing = false;
    socket.ping();
  }

  /** The time for `connection_init` has run out. */
  initTimedOut(): void {
    if (this.ctx.connectionInitReceived) return;
    this.socket.close(CloseCode.ConnectionInitialisationTimeout, 'Connection initialisation timeout');
  }

  /** Logs an error that the handling of a message threw, and closes the socket with it. */
  crash(error: unknown): void {
    logInternalError('while handling a message', error);
    this.closeWithError(error);
  }

  /** Closes the socket with 4500. Outside production, the reason is the error's message. */
  closeWithError(error: unknown): void {
    const fallback = 'Internal server error';
    const reason = this.host.settings.isProd ? fallback : messageOf(error, fallback);
    this.close(CloseCode.InternalServerError, reason, fallback);
  }

  /** The socket has closed. Ends its operations, and then calls the last hooks. */
  async closed(code: number, reason: string): Promise<void> {
    const { ctx, host } = this;
    const { onDisconnect, onClose } = host.settings;
    host.awaitingInit.delete(this);
    host.awaitingPing.delete(this);
    const running = Object.values(ctx.subscriptions);
    ctx.subscriptions = Object.create(null) as HookContext['subscriptions'];
    this.operations.clear();
    await Promise.all(running.map(endResults));
    if (ctx.acknowledged) await onDisconnect?.(ctx, code, reason);
    await onClose?.(ctx, code, reason);
  }

  private handle(message: Message): Promise<void> {
    switch (message.type) {
      case MessageType.ConnectionInit:
        return this.initialise(message);
      case MessageType.Ping:
        return this.answerPing(message);
      case MessageType.Pong:
        return this.notePong(message);
      case MessageType.Complete:
        return endResults(this.forget(message.id));
      default:
        return Promise.reject(new Error(`Unexpected message of type ${message.type} received`));
    }
  }

  private async initialise({ payload }: ConnectionInitMessage): Promise<void> {
    const { ctx, host, socket } = this;
    const { onConnect } = host.settings;
    if (ctx.connectionInitReceived) {
      return socket.close(CloseCode.TooManyInitialisationRequests, 'Too many initialisation requests');
    }
    ctx.connectionInitReceived = true;
    host.awaitingInit.delete(this);
    if (payload) ctx.connectionParams = payload;
    const answer = await onConnect?.(ctx);
    if (answer === false) return socket.close(CloseCode.Forbidden, 'Forbidden');
    ctx.acknowledged = true;
    const type = MessageType.ConnectionAck;
    await this.send(isObject(answer) && !Array.isArray(answer) ? { type, payload: answer } : { type });
  }

  private async answerPing({ payload }: PingMessage): Promise<void> {
    const { onPing } = this.host.settings;
    await onPing?.(this.ctx, payload);
    await this.send(payload ? { type: MessageType.Pong, payload } : { type: MessageType.Pong });
  }

  private async notePong({ payload }: PongMessage): Promise<void> {
    const { onPong } = this.host.settings;
    await onPong?.(this.ctx, payload);
  }

  private subscribe({ id, payload }: SubscribeMessage): void {
    const { ctx } = this;
    if (!ctx.acknowledged) return this.socket.close(CloseCode.Unauthorized, 'Unauthorized');
    if (id in ctx.subscriptions) {
      const reason = `Subscriber for ${id} already exists`;
      return this.close(CloseCode.SubscriberAlreadyExists, reason, 'Subscriber already exists');
    }
    const operation = new Operation(this, id, payload);
    ctx.subscriptions[id] = null;
    this.operations.set(id, operation);
    void startOperation(operation, payload);
  }

  /** Frees an id, and returns what `ctx.subscriptions` held for it. */
  private forget(id: string): unknown {
    const results = this.ctx.subscriptions[id];
    delete this.ctx.subscriptions[id];
    this.operations.delete(id);
    return results;
  }

  private close(code: CloseCode, reason: string, ifTooLong: string): void {
    this.socket.close(code, Buffer.byteLength(reason) > MAX_CLOSE_REASON_BYTES ? ifTooLong : reason);
  }
}

/** Logs an error that no hook is told of. */
export function logInternalError(where: string, error: unknown): void {
  console.error(`graphql-redis-pubsub: internal error ${where}:`, error);
}

function messageOf(error: unknown, fallback: string): string {
  try {
    return String(error instanceof Error ? error.message : error);
  } catch {
    // A hook may throw anything, even an object that can't be turned into text.
    return fallback;
  }
}
