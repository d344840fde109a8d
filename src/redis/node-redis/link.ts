import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { Socket } from 'node:net';
import { callSafely, noop } from '../../util/promises';
import { nextTick } from '../../util/timers';
import type { DriverSocket, ServerAddress } from '../driver';
import { sanitize } from '../errors';
import { addressOf, type ServerClient, type ServerClientClass, type ServerOptions } from './client';
import { CommandSender, type MessageHandlers } from './command-sender';

/** Node announces each new client socket on this diagnostics channel. Some versions leave out those of TLS. */
const NEW_SOCKETS = 'net.client.socket';

/** These options of the application's client would get in the way of the engine's own rules. */
const OVERRIDES = {
  // The engine has its own deadlines, limits and heartbeat, and takes replies as bytes.
  commandOptions: { timeout: undefined },
  commandsQueueMaxLength: undefined,
  pingInterval: undefined,
  // Nothing that the engine reads may come from a cache or a replica.
  clientSideCache: undefined,
  emitInvalidate: undefined,
  readonly: undefined,
  // The client would fail to connect if SELECT is refused, though channels belong to no database. See `checkDatabase`.
  database: undefined,
  // On such a notification, the client would move to a new socket without reporting the messages that it missed.
  maintNotifications: 'disabled',
};

/** A server, and what is needed to connect to it. */
export interface Target {
  readonly Client: ServerClientClass;
  readonly options: ServerOptions;
}

/** The events of a `Link`. They come in this order, and `closed` may come at any point. */
interface LinkEvents {
  connect(): void;
  ready(): void;
  /** There is no error if the server closed the connection in an orderly way, or if we did so without giving one. */
  closed(error: Error | undefined): void;
}

/**
 * One connection to one server, made with a node-redis client that is used for nothing else and never reconnects.
 * The client therefore has no subscriptions to restore and no commands to send late.
 */
export class Link implements DriverSocket {
  readonly commands: CommandSender;
  readonly address: ServerAddress;
  ready = false;
  destroyed = false;
  readableEnded = false;
  errored: Error | undefined;
  private readonly client: ServerClient;
  private socket: Socket | undefined;
  /** Ends a socket that is still connecting, which the client's `destroy()` doesn't reach. */
  private readonly abort = new AbortController();

  /** Starts connecting. It throws if node-redis rejects the options. */
  constructor(
    { Client, options }: Target,
    private readonly events: LinkEvents,
    messages: MessageHandlers | undefined,
  ) {
    // The client is destroyed at its first error, before it can retry. With `reconnectStrategy: false`, version 5
    // would refuse to be destroyed by then, and keep its subscription to the credentials provider.
    const socket = { ...options.socket, reconnectStrategy: 0, socketTimeout: 0, signal: this.abort.signal };
    const client = (this.client = new Client({ ...options, ...OVERRIDES, socket }));
    this.address = addressOf(client.options ?? {});
    this.commands = new CommandSender(client, this, messages);
    client.on('error', (error: unknown) => this.failed(error));
    client.on('reconnecting', () => this.destroy());
    client.on('connect', () => this.destroyed || events.connect());
    client.on('ready', () => {
      if (this.destroyed) return;
      this.ready = true;
      // A tracer may have opened a socket of its own while ours went unannounced.
      if (this.socket?.remotePort !== (this.address.path ? undefined : Number(this.address.port)))
        this.socket = undefined;
      if (this.socket) this.commands.useSocket(this.socket);
      events.ready();
    });
    this.connect();
  }

  /** Without the socket, this counts replies and messages, which is enough to tell a live connection from a dead one. */
  get bytesRead(): number {
    return this.socket?.bytesRead ?? this.commands.received + Number(this.ready);
  }

  get remoteAddress(): string | undefined {
    return this.socket?.remoteAddress ?? this.address.host;
  }

  get remotePort(): number | undefined {
    return this.address.port;
  }

  /** Ends the connection. As with a socket, the event comes later, so callers need not expect it during the call. */
  destroy(error?: Error): void {
    if (this.destroyed) return;
    this.destroyed = true;
    this.ready = false;
    callSafely(() => this.client.destroy(), noop);
    this.abort.abort();
    nextTick(() => this.events.closed(error));
  }

  private connect(): void {
    const found = (message: unknown): void => void (this.socket = (message as { socket: Socket }).socket);
    subscribe(NEW_SOCKETS, found);
    callSafely(
      () => this.client.connect(),
      (error) => this.failed(error),
    );
    unsubscribe(NEW_SOCKETS, found);
  }

  private failed(thrown: unknown): void {
    if (this.destroyed) return;
    const error = sanitize(thrown);
    this.readableEnded = error.message === 'Socket closed unexpectedly';
    if (!this.readableEnded) this.errored = error;
    this.destroy(this.errored);
  }
}
