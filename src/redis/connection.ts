import type { Body } from '../core/delivery';
import { Heartbeat, type HeartbeatTarget } from '../util/heartbeat';
import { type Handlers, listen } from '../util/listen';
import { noop, within } from '../util/promises';
import { nextTick } from '../util/timers';
import { type Client, isIoredis, isWritable } from './client';
import { Command, IGNORE_REPLY } from './command';
import { sanitize } from './errors';
import { CommandWriter } from './ioredis/command-writer';
import { ShardGuard } from './ioredis/shard-guard';
import { customClientListeners } from './ioredis/custom-client';

/** How long closing waits for Redis to answer. */
export const CLOSE_TIMEOUT_MS = 1000;

/** Who hears of a link's life. */
export interface ConnectionObserver {
  /** Whether the connection matters now, even if it has no command to answer. */
  needed(): boolean;
  up(connection: Connection): void;
  /** It was up. Every unanswered command has just failed. */
  down(connection: Connection): void;
  /** The client won't connect again unless its owner asks. */
  ended(connection: Connection): void;
  error(error: Error): void;
  /** Set where messages are wanted. */
  message?: (connection: Connection, channel: string, body: Body, pattern?: string) => void;
  evicted?: (channel: string) => void;
  /** Sends something other than a PING to a connection that has been silent. */
  probe?(connection: Connection): void;
}

/** One connection to one server: `down` ⇄ `up`, and at last `closed`. The client does the reconnecting. */
export class Connection implements HeartbeatTarget {
  private state: 'down' | 'up' | 'closed' = 'down';
  private readonly writer: CommandWriter;
  private readonly shards: ShardGuard;
  private readonly heartbeat: Heartbeat | undefined;
  private readonly detach: () => void;

  constructor(
    readonly client: Client,
    heartbeat: number | false,
    private readonly observer: ConnectionObserver,
  ) {
    this.writer = new CommandWriter(client);
    this.shards = new ShardGuard(client, this.writer, observer.evicted ?? noop);
    if (heartbeat && isIoredis(client)) this.heartbeat = new Heartbeat(this, heartbeat);
    this.detach = listen(client, {
      ready: () => this.onReady(),
      close: () => this.onClose(),
      end: () => this.ended && observer.ended(this),
      moved: () => this.shards.moved(),
      error: (error: unknown) => this.onError(sanitize(error)),
      ...this.messageListeners(),
    });
    nextTick(() => this.onReady());
  }

  /** Whether commands can be written now. The client's events come a tick after its status changes. */
  get up(): boolean {
    return this.state === 'up' && isWritable(this.client);
  }

  get ended(): boolean {
    return this.client.status === 'end';
  }

  get socket(): HeartbeatTarget['socket'] {
    const { stream } = this.client;
    return stream?.destroyed ? undefined : stream;
  }

  /** Whether a command awaits its answer. */
  get busy(): boolean {
    return this.writer.oldest !== undefined;
  }

  get needed(): boolean {
    return this.busy || this.observer.needed();
  }

  /** A connection that isn't up yet owes an answer to its handshake. */
  probe(): void {
    if (!this.up) return;
    if (this.observer.probe) this.observer.probe(this);
    else this.send([new Command('ping', [], IGNORE_REPLY, undefined)]);
  }

  /** Call when the server has answered about a subscription to a sharded channel. */
  syncShardedSubscriptions(): void {
    if (isIoredis(this.client)) this.shards.update();
  }

  /** Connects a client that was made with `lazyConnect`. */
  wake(): void {
    if (this.client.status === 'wait') this.client.connect().catch(noop);
  }

  /** Only while it is `up`. */
  send(commands: Command[]): void {
    this.writer.send(commands);
  }

  /**
   * Keeps the client from restoring a subscription by itself. It would ask for all in one command, which a single
   * channel lost from an ACL fails, and ioredis 5 leaves that rejection unhandled.
   */
  preventAutoResubscribe(command: string, channel: string): void {
    const subscriptions = this.client.condition?.subscriber;
    if (subscriptions) subscriptions.del(command, channel);
  }

  /** Takes everything of ours off the client, and leaves it as it is. */
  close(): void {
    this.state = 'closed';
    this.heartbeat?.stop();
    this.shards.release();
    this.detach();
    this.writer.abandon(new Error('The connection was closed'));
  }

  private onReady(): void {
    if (this.state !== 'down' || !isWritable(this.client)) return;
    this.state = 'up';
    this.observer.up(this);
  }

  private onClose(): void {
    if (this.state !== 'up') return;
    this.state = 'down';
    this.shards.release();
    this.writer.abandon(new Error('The connection was lost'));
    this.observer.down(this);
  }

  private onError(error: Error): void {
    // The client has lost track of which answer is whose, and only a new connection mends that.
    if (error.message.startsWith('Command queue state error')) this.client.stream?.destroy();
    this.observer.error(error);
  }

  private messageListeners(): Handlers {
    const { message } = this.observer;
    if (!message) return {};
    const { publicPath } = this.writer;
    const deliver = (channel: string, body: Body, pattern?: string): void => {
      if (!publicPath.mayHoldMessages) return message(this, channel, body, pattern);
      publicPath.inOrder(pattern ?? channel, () => message(this, channel, body, pattern));
    };
    if (!isIoredis(this.client)) return customClientListeners(this.client, deliver);
    const plain = (channel: Body, body: Body): void => deliver(channel.toString(), body);
    const matched = (pattern: Body, channel: Body, body: Body): void =>
      deliver(channel.toString(), body, pattern.toString());
    return { messageBuffer: plain, smessageBuffer: plain, pmessageBuffer: matched };
  }
}

/** Ends a client: politely if it answers, since `quit()` alone hangs on a dead or absent connection. */
export async function quit(client: Client): Promise<void> {
  // Its last gasps would be logged as unhandled.
  client.on('error', noop);
  if (client.status === 'end') return;
  const polite = client.status !== 'wait' && client.status !== 'reconnecting';
  const answered =
    polite && (await within(CLOSE_TIMEOUT_MS, new Promise((resolve) => resolve(client.quit()))));
  // A Cluster that is disconnected while it is quitting never reaches its end.
  if (isIoredis(client) && !(answered && client.isCluster)) disconnect(client);
}

/** Ends a client at once. */
export function disconnect(client: Client): void {
  client.on('error', noop);
  if (client.status === 'end') return;
  const socket = client.stream;
  client.disconnect?.();
  // The client would give a silent peer two more seconds. On a socket that is already gone, its timer waits
  // for an event that has passed, and holds the process for as long.
  if (socket?.closed && client.status === 'reconnecting') socket.emit('close');
  else socket?.destroy();
}
