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
import { StreamGuard } from '../subscription/guard/stream-guard';
import { isObject } from '../util/check';
import { noop } from '../util/promises';
import { admitOperation, postponeOperation } from './admit-operation';
import { denialOf, fitReason, internalErrorReason } from './close-reasons';
import type { DeadlineList } from './deadlines';
import type { DocumentCache } from './document-cache';
import { endResults, type Operation, type OperationOwner } from './operation';
import { OperationTable } from './operation-table';
import type { HookContext, Settings } from './settings';
import { SocketWriter } from './socket-writer';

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
  readonly operations = new OperationTable<Operation>();
  /** Whether the client has answered the last ping. */
  hasAnsweredPing = true;
  /** Set once `drain` has come to this socket, which then starts no more operations. */
  isDraining = false;
  guard: StreamGuard | undefined = undefined;
  /** Set by `shut`. It settles when the results of every operation have ended. */
  private ending: Promise<unknown> | undefined = undefined;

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

  /** Whether `shut` has been called. */
  get isShut(): boolean {
    return this.ending !== undefined;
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
    if (this.isShut) return;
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

  /** Closes the socket with 4500. */
  closeWithError(error: unknown): void {
    this.socket.close(CloseCode.InternalServerError, internalErrorReason(error, this.host.settings.isProd));
  }

  /** Closes the socket and ends its operations now. Nothing more is sent or executed, whatever the client does. */
  shut(code: number, reason: string): void {
    if (this.isShut) return;
    this.socket.close(code, reason);
    this.ending = this.endOperations();
    // `closed` reports a failure.
    this.ending.catch(noop);
  }

  /** A socket can still run queries and mutations once the engine that guards it is closed. */
  get outlivesEngine(): boolean {
    return true;
  }

  /** The socket's guard has ended its access. */
  deny(error: unknown): void {
    this.shut(...denialOf(error));
  }

  /** The socket has closed. Ends its operations, and then calls the last hooks. */
  async closed(code: number, reason: string): Promise<void> {
    const { ctx, host } = this;
    const { onDisconnect, onClose } = host.settings;
    host.awaitingInit.delete(this);
    host.awaitingPing.delete(this);
    await (this.ending ?? this.endOperations());
    if (ctx.acknowledged) await onDisconnect?.(ctx, code, reason);
    await onClose?.(ctx, code, reason);
  }

  private endOperations(): Promise<unknown> {
    const running = Object.values(this.ctx.subscriptions);
    this.ctx.subscriptions = Object.create(null) as HookContext['subscriptions'];
    this.operations.clear();
    this.guard?.stop();
    return Promise.all(running.map(endResults));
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
    const { onConnect, guard } = host.settings;
    if (ctx.connectionInitReceived) {
      return socket.close(CloseCode.TooManyInitialisationRequests, 'Too many initialisation requests');
    }
    ctx.connectionInitReceived = true;
    host.awaitingInit.delete(this);
    if (payload) ctx.connectionParams = payload;
    const answer = await onConnect?.(ctx);
    if (answer === false) return socket.close(CloseCode.Forbidden, 'Forbidden');
    if (guard) {
      const options = await guard.describe(ctx);
      // Nothing would stop a guard that started after its socket had closed.
      if (options != null && socket.readyState === socket.OPEN)
        await (this.guard = new StreamGuard(guard.engine, options, this)).start();
      if (socket.readyState !== socket.OPEN) return;
    }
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

  private subscribe(message: SubscribeMessage): void {
    const { id } = message;
    const { ctx } = this;
    if (!ctx.acknowledged) return this.socket.close(CloseCode.Unauthorized, 'Unauthorized');
    if (id in ctx.subscriptions) {
      const reason = fitReason(`Subscriber for ${id} already exists`, 'Subscriber already exists');
      return this.socket.close(CloseCode.SubscriberAlreadyExists, reason);
    }
    if (this.isDraining) postponeOperation(this, message);
    else admitOperation(this, message);
  }

  /** Frees an id, and returns what `ctx.subscriptions` held for it. */
  private forget(id: string): unknown {
    const results = this.ctx.subscriptions[id];
    delete this.ctx.subscriptions[id];
    this.operations.remove(id);
    return results;
  }
}

/** Logs an error that no hook is told of. */
export function logInternalError(where: string, error: unknown): void {
  console.error(`graphql-redis-pubsub: internal error ${where}:`, error);
}
