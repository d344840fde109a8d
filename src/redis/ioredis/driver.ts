import type { Body } from '../../core/delivery';
import { type Handlers, listen } from '../../util/listen';
import { noop } from '../../util/promises';
import type { IoredisClient } from './client';
import type { Command } from '../command';
import type {
  Driver,
  DriverEvents,
  DriverHandlers,
  DriverSocket,
  SentinelGroup,
  ServerAddress,
} from '../driver';
import { sanitize } from '../errors';
import { backoff } from '../retry';
import { CommandWriter } from './command-writer';
import { copyForSentinel } from './credentials';
import { customClientListeners } from './custom-client';
import { internalsOf, isIoredis, isWritable, clientSocketOf } from './internals';
import { selectedDatabase } from './keyspace';
import { ShardGuard } from './shard-guard';
import { disconnect } from './shutdown';

/** Drives a `Redis` of ioredis or iovalkey, a mock of one, or a custom client with the same methods. */
export class IoredisDriver implements Driver {
  private readonly writer: CommandWriter;
  private shardGuard: ShardGuard | undefined;

  constructor(
    private readonly client: IoredisClient,
    /** The client that this one duplicates. A duplicate doesn't know of a SELECT that the application has sent through it. */
    private readonly original = client,
  ) {
    this.writer = new CommandWriter(client);
  }

  get hasConnection(): boolean {
    return isIoredis(this.client);
  }

  get writable(): boolean {
    return isWritable(this.client);
  }

  get ended(): boolean {
    return this.client.status === 'end';
  }

  get busy(): boolean {
    return this.writer.oldest !== undefined;
  }

  get hasPendingCommands(): boolean {
    return this.hasConnection ? internalsOf(this.client).commandQueue.length > 0 : this.busy;
  }

  get socket(): DriverSocket | undefined {
    return clientSocketOf(this.client);
  }

  get address(): ServerAddress {
    if (!this.client.options?.sentinels) return this.client.options ?? {};
    // Under Sentinel, only the socket knows the server's address.
    const socket = clientSocketOf(this.client);
    return { host: socket?.remoteAddress, port: socket?.remotePort, tls: 'encrypted' in (socket ?? {}) };
  }

  get database(): number {
    return selectedDatabase(this.original);
  }

  get protocol(): number | undefined {
    return internalsOf(this.client).condition?.protocol;
  }

  get sentinels(): SentinelGroup | undefined {
    return sentinelsOf(this.client);
  }

  listen(events: DriverEvents): () => void {
    return listen(this.client, events as Handlers);
  }

  attach({ error: onError, message, evicted = noop }: DriverHandlers): () => void {
    const shardGuard = (this.shardGuard = new ShardGuard(this.client, this.writer, evicted));
    // After a close, ioredis goes on from its place in the list of sentinels. At the end of the list it says that all are
    // unreachable, though it has asked only some of them, or none. That report would hide why the primary can't be used.
    let skippedSentinels = false;
    return listen(this.client, {
      moved: () => shardGuard.moved(),
      close: () => (skippedSentinels = true),
      error: (thrown: unknown) => {
        const error = sanitize(thrown);
        if (skippedSentinels && error.message.startsWith('All sentinels are unreachable.')) {
          skippedSentinels = false;
          return;
        }
        // The client has lost track of which reply belongs to which command, and only a new connection fixes that.
        if (error.message.startsWith('Command queue state error')) this.socket?.destroy();
        onError(error);
      },
      ...(message && this.messageListeners(message)),
    });
  }

  connectIfLazy(): void {
    if (this.client.status === 'wait') this.client.connect().catch(noop);
  }

  send(commands: Command[]): void {
    this.writer.send(commands);
  }

  reset(error: Error): void {
    this.shardGuard?.release();
    this.writer.abandon(error);
  }

  /**
   * ioredis would restore all subscriptions in one command, which fails if the ACL has lost a single channel, and
   * version 5 leaves that rejection unhandled.
   */
  preventAutoResubscribe(command: string, channel: string): void {
    const subscriptions = internalsOf(this.client).condition?.subscriber;
    if (subscriptions) subscriptions.del(command, channel);
  }

  syncShardedSubscriptions(): void {
    if (this.hasConnection) this.shardGuard?.update();
  }

  disconnect(): void {
    disconnect(this.client);
  }

  private messageListeners(onMessage: NonNullable<DriverHandlers['message']>): Handlers {
    const { messages } = this.writer.publicPath;
    messages.deliver = onMessage;
    if (!this.hasConnection) return customClientListeners(this.client, messages.receive.bind(messages));
    const plain = (channel: Body, body: Body): void => messages.receive(channel.toString(), body);
    const matched = (pattern: Body, channel: Body, body: Body): void =>
      messages.receive(channel.toString(), body, pattern.toString());
    return { messageBuffer: plain, smessageBuffer: plain, pmessageBuffer: matched };
  }
}

/** Returns the sentinels of a client that follows a primary through them, and `undefined` for any other client. */
function sentinelsOf(client: IoredisClient): SentinelGroup | undefined {
  const { options } = client;
  if (!isIoredis(client) || !options?.sentinels || options.role === 'slave') return undefined;
  // A copy with every option cleared is a new client of the same library, so this module need not load ioredis.
  const cleared = Object.fromEntries(Object.keys(options).map((name) => [name, undefined]));
  const connect = (): Driver[] =>
    options.sentinels!.map(({ host, port, family }) => {
      const sentinel = copyForSentinel(client, {
        ...cleared,
        protocol: 2,
        host,
        port: port ?? 26379,
        family: family ?? options.family,
        enableReadyCheck: false,
        autoResubscribe: false,
        disconnectTimeout: 0,
        retryStrategy: backoff,
      });
      return new IoredisDriver(sentinel);
    });
  return { name: options.name!, connect };
}
