import type { IncomingMessage } from 'node:http';
import {
  CloseCode,
  type ConnectionInitMessage,
  type Context,
  type Message,
  MessageType,
  parseMessage,
  type ServerOptions,
  stringifyMessage,
  type SubscribeMessage,
} from 'graphql-ws';
import type { WebSocket } from 'ws';
import type { Deadlines } from '../server/deadlines';
import type { Account } from '../server/limits/byte-budget';
import { weighRequest } from '../server/limits/json-size';
import type { MessagePacer, PacedClient } from '../server/limits/message-pacer';
import type { OperationServer } from '../server/operation-server';
import type { Session } from '../server/session';
import type { Protocol } from '../server/socket';
import { isObject } from '../util/check';
import { fitReason, MESSAGE_TOO_BIG } from './protocol';
import { SocketReader } from './socket-reader';
import { type SocketSettings, WsSocket } from './ws-socket';

/** What a message takes, beside its contents, while it waits for a hook. */
const BYTES_PER_WAITING_MESSAGE = 1024;

/** The options that only this protocol has. */
export const PROTOCOL_HOOKS = [
  'onConnect',
  'onDisconnect',
  'onClose',
  'onPing',
  'onPong',
  'jsonMessageReviver',
  'jsonMessageReplacer',
] as const;

/** What all the clients of one server have in common. Callers take a hook out, because hooks get no `this`. */
export interface ClientHost extends SocketSettings, Pick<ServerOptions, (typeof PROTOCOL_HOOKS)[number]> {
  readonly server: OperationServer;
  readonly protocol: Protocol;
  readonly pacer: MessagePacer;
  /** The clients that have yet to send `connection_init`. */
  readonly awaitingInit: Deadlines<ClientConnection>;
}

/** Handles one client's graphql-transport-ws messages, and calls the hooks as graphql-ws does. */
export class ClientConnection implements PacedClient {
  readonly socket: WsSocket;
  readonly session: Session;
  readonly reader: SocketReader;
  private readonly ctx: { -readonly [Key in keyof Context]: Context[Key] };
  /** What `ctx.connectionParams` counts toward the client's memory. */
  private paramsBytes = 0;
  /** Whether the wait for `connection_init` has been extended, which it is only once. */
  private hasHadMoreTime = false;

  constructor(
    private readonly host: ClientHost,
    ws: WebSocket,
    request: IncomingMessage,
  ) {
    this.ctx = {
      connectionInitReceived: false,
      acknowledged: false,
      subscriptions: Object.create(null) as Context['subscriptions'],
      extra: { socket: ws, request },
    };
    this.socket = new WsSocket(ws, request?.socket, host);
    this.session = host.server.open(this.socket, host.protocol, this.ctx);
    this.reader = this.socket.reader = new SocketReader(this, host.pacer, request?.socket);
  }

  // The pacer uses these five, which `PacedClient` describes.

  get isCongested(): boolean {
    return this.session.writer.isCongested;
  }

  get memory(): Account {
    return this.session.memory;
  }

  pauseReading(): void {
    this.socket.ws.pause();
  }

  resumeReading(): void {
    if (this.socket.ws.isPaused) this.socket.ws.resume();
  }

  receive(data: Buffer): void {
    // A pong may be waiting behind this message.
    this.socket.signsOfLife++;
    if (this.session.isShut) return;
    const text = data.toString();
    const bytes = weighRequest(text, this.host.server.settings.maxRequestBytes);
    if (bytes === undefined) return this.refuseMessage('Too many values, or nested too deeply');
    let message: Message;
    try {
      message = parseMessage(text, this.host.jsonMessageReviver);
    } catch {
      return this.socket.ws.close(CloseCode.BadRequest, 'Invalid message received');
    }
    if (message.type === MessageType.Subscribe) this.subscribe(message, bytes);
    else void this.handleAndCount(message, bytes + BYTES_PER_WAITING_MESSAGE);
  }

  /** Ends the session for a message that is too large. The first close frame is the one that the client gets. */
  refuseMessage(reason: string): void {
    this.socket.ws.close(MESSAGE_TOO_BIG, reason);
    this.session.shut('overloaded');
  }

  /** The time for `connection_init` has run out. That message may be among those that wait for the pacer. */
  initTimedOut(): void {
    if (this.host.pacer.hasBacklog(this) && !this.hasHadMoreTime) {
      this.hasHadMoreTime = true;
      return this.host.awaitingInit.add(this);
    }
    this.socket.ws.close(CloseCode.ConnectionInitialisationTimeout, 'Connection initialisation timeout');
  }

  /** The socket has closed, and its last message has been handled. */
  closed(code: number, reason: string): void {
    const { ctx, session } = this;
    const { server, awaitingInit, onDisconnect, onClose } = this.host;
    awaitingInit.delete(this);
    this.reader.countUnfinished();
    const lastHooks = async (): Promise<void> => {
      if (ctx.acknowledged) await onDisconnect?.(ctx, code, reason);
      await onClose?.(ctx, code, reason);
    };
    void server.closed(session, lastHooks).then(() => session.memory.add(-this.paramsBytes));
  }

  private subscribe({ id, payload }: SubscribeMessage, bytes: number): void {
    const { ws } = this.socket;
    if (!this.ctx.acknowledged) return ws.close(CloseCode.Unauthorized, 'Unauthorized');
    if (!(id in this.ctx.subscriptions)) return this.session.start(id, payload, bytes);
    const reason = fitReason(`Subscriber for ${id} already exists`, 'Subscriber already exists');
    ws.close(CloseCode.SubscriberAlreadyExists, reason);
  }

  /** Counts a message toward the client's memory until its hooks have returned. It never rejects. */
  private async handleAndCount(message: Message, bytes: number): Promise<void> {
    const { session, socket } = this;
    session.memory.add(bytes);
    session.host.pending.begin();
    try {
      if (!session.isShut) await this.handle(message);
    } catch (error) {
      session.crash(error);
    }
    session.host.pending.end();
    const params = message.type === MessageType.ConnectionInit ? message.payload : undefined;
    if (params && params === this.ctx.connectionParams && socket.ws.readyState !== socket.ws.CLOSED)
      this.paramsBytes = bytes;
    else session.memory.add(-bytes);
  }

  private async handle(message: Message): Promise<void> {
    const { onPing, onPong } = this.host;
    switch (message.type) {
      case MessageType.ConnectionInit:
        return await this.initialise(message);
      case MessageType.Ping: {
        const { payload } = message;
        await onPing?.(this.ctx, payload);
        return await this.send(payload ? { type: MessageType.Pong, payload } : { type: MessageType.Pong });
      }
      case MessageType.Pong:
        return await onPong?.(this.ctx, message.payload);
      case MessageType.Complete:
        return await this.session.stop(message.id);
      default:
        throw new Error(`Unexpected message of type ${message.type} received`);
    }
  }

  private async initialise({ payload }: ConnectionInitMessage): Promise<void> {
    const { ctx, session } = this;
    const { onConnect, awaitingInit } = this.host;
    const { ws } = this.socket;
    if (ctx.connectionInitReceived)
      return ws.close(CloseCode.TooManyInitialisationRequests, 'Too many initialisation requests');
    ctx.connectionInitReceived = true;
    awaitingInit.delete(this);
    if (payload) ctx.connectionParams = payload;
    const answer = await onConnect?.(ctx);
    if (answer === false) return ws.close(CloseCode.Forbidden, 'Forbidden');
    if (session.host.settings.guard && !(await session.admit())) return;
    ctx.acknowledged = true;
    const type = MessageType.ConnectionAck;
    await this.send(isObject(answer) && !Array.isArray(answer) ? { type, payload: answer } : { type });
  }

  private send(message: Message): Promise<void> | undefined {
    return this.session.writer.send(stringifyMessage(message, this.host.jsonMessageReplacer));
  }
}
