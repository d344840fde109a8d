import type { PendingPublishes } from '../core/pending-publishes';
import type { Outgoing } from '../core/outgoing';
import type { PubSubError } from '../errors';
import { Queue } from '../util/queue';
import { nextTick } from '../util/timers';
import { type Command, PublishCommand, type ReplyHandler } from './command';
import type { Connection } from './connection';
import { clientEndedError, isPermanentRefusal, isReplyError, publishRefused } from './errors';
import { LOSSES_BEFORE_ISOLATION, PoisonDetector } from './poison-detector';
import { RequestRunner } from './requests';
import { ANY_SLOT } from './pool/slots';
import type { ChannelNaming, ConnectionPool, PoolFactory, PoolObserver } from './pool/pool';

/**
 * Sends publishes to Redis. The messages of one tick go out together, each topic's messages stay in order, and a
 * message is sent again if its reply was lost.
 */
export class Publisher implements PoolObserver {
  readonly pool: ConnectionPool;
  /** Runs the commands of durable topics, which use the same connections. */
  readonly requests: RequestRunner;
  /** The queue for each slot that has messages. */
  private readonly queues = new Map<number, PublishQueue>();
  private scheduledQueues: PublishQueue[] = [];

  constructor(
    readonly publishes: PendingPublishes,
    createPool: PoolFactory,
    readonly naming: ChannelNaming,
  ) {
    this.pool = createPool(this);
    this.requests = new RequestRunner(() => this.pool);
  }

  get active(): boolean {
    return this.publishes.pending > 0 || this.requests.active;
  }

  /** Queues a message, to be sent at the end of this tick or as soon as there is a connection. */
  publish(message: Outgoing): void {
    const { prefix, sharded } = this.naming;
    const slot = sharded ? this.pool.slotOf(prefix + message.topic) : ANY_SLOT;
    let queue = this.queues.get(slot);
    if (!queue) this.queues.set(slot, (queue = new PublishQueue(this, slot)));
    queue.add(message);
  }

  /** Called by the pool when its connections may have changed, so that waiting messages are tried again. */
  changed(): void {
    for (const queue of this.queues.values()) queue.resume();
    this.requests.changed();
  }

  authFailed(error: Error): void {
    this.requests.changed(error);
    for (const queue of this.queues.values())
      queue.abandonWaiting((message) => publishRefused(message.topic, error));
  }

  close(): void {
    this.requests.close();
    this.queues.clear();
  }

  /** Flushes the queue at the end of this tick. */
  schedule(queue: PublishQueue): void {
    if (this.scheduledQueues.push(queue) === 1) nextTick(() => this.flush());
  }

  removeQueue(queue: PublishQueue): void {
    this.queues.delete(queue.slot);
  }

  /** Collects the commands of the scheduled queues, and sends one batch on each connection. */
  private flush(): void {
    const { scheduledQueues } = this;
    const batches = new Map<Connection, Command[]>();
    this.scheduledQueues = [];
    for (const queue of scheduledQueues) {
      const connection = queue.connectionToSendOn();
      if (!connection) continue;
      if (!batches.has(connection)) batches.set(connection, []);
      queue.drainInto(batches.get(connection)!);
    }
    for (const [connection, commands] of batches) connection.send(commands);
  }
}

/**
 * The messages of one Cluster hash slot, or all messages if channels aren't sharded. To keep them in order, they are
 * in flight (sent, but not yet answered) on only one connection at a time.
 */
class PublishQueue implements ReplyHandler<Outgoing> {
  private readonly waiting = new Queue<Outgoing>();
  private readonly inFlight = new Queue<Outgoing>();
  /** Messages that must be sent again. They return to the front of `waiting` once nothing is in flight. */
  private toResend: Outgoing[] = [];
  private connection: Connection | undefined;
  private scheduled = false;
  /** A failure pauses the queue until the pool reports a change. */
  private paused = false;
  /** The oldest message is sent in isolation if connections keep being lost while it is in flight. */
  private isolated: { message: Outgoing; detector: PoisonDetector } | undefined;
  /**
   * How many messages may be in flight. When one is isolated, this restarts at one and grows with each reply, because
   * a later message may be the one that breaks the connection.
   */
  private maxInFlight = Infinity;

  constructor(
    private readonly publisher: Publisher,
    readonly slot: number,
  ) {}

  add(message: Outgoing): void {
    // Messages time out oldest first, so dropping them here bounds the queue through an outage of any length.
    while (this.waiting.first?.settled) this.waiting.shift();
    this.waiting.push(message);
    this.schedule();
  }

  resume(): void {
    this.paused = false;
    this.schedule();
  }

  /** Returns the connection to send on, if anything may be sent now. */
  connectionToSendOn(): Connection | undefined {
    const { pool, publishes } = this.publisher;
    this.scheduled = false;
    while (this.waiting.first?.settled) this.waiting.shift();
    if (pool.ended) this.abandonWaiting(() => clientEndedError(publishes.lastError));
    if (this.waiting.size === 0) {
      this.removeIfEmpty();
      return undefined;
    }
    // If a message in flight has timed out, the server isn't answering, and more would only pile up in the socket.
    if (this.paused || this.toResend.length > 0 || this.inFlight.first?.settled) return undefined;
    const connection = pool.connectionFor(this.slot);
    if (this.inFlight.size > 0 && connection !== this.connection) return undefined;
    if (this.inFlight.size >= this.maxInFlight) return undefined;
    if (this.isolated?.message.settled) this.isolated = undefined;
    if (connection && this.isolated?.detector.maySend(connection, () => this.schedule()) === false)
      return undefined;
    return (this.connection = connection);
  }

  /** Moves waiting messages into flight, and adds a command for each. It will call `answered` or `failed`. */
  drainInto(commands: Command[]): void {
    const { prefix, sharded } = this.publisher.naming;
    const name = sharded ? 'spublish' : 'publish';
    for (let message; this.inFlight.size < this.maxInFlight && (message = this.waiting.shift());) {
      if (message.settled) continue;
      message.sends++;
      this.inFlight.push(message);
      commands.push(
        new PublishCommand(name, [prefix + message.topic, message.body], this, message, message.context),
      );
    }
  }

  /** Called by a command when Redis has taken its message. */
  answered(message: Outgoing): void {
    this.publisher.publishes.confirm(message);
    if (this.maxInFlight !== Infinity) this.maxInFlight++;
    this.removeFromFlight();
  }

  /** Called by a command after an error reply or a lost connection. The message is resent unless that can't help. */
  failed(message: Outgoing, error: Error): void {
    const { publishes, pool } = this.publisher;
    // An error reply proves that Redis didn't publish the message, so this attempt doesn't count.
    if (isReplyError(error)) message.sends--;
    const refusal = isPermanentRefusal(error) ? error : this.checkForPoison(message, error);
    if (refusal) {
      publishes.abandon(message, publishRefused(message.topic, refusal));
    } else {
      publishes.lastError = error;
      this.toResend.push(message);
      this.paused = true;
      pool.retry(error);
    }
    this.removeFromFlight();
  }

  abandonWaiting(reason: (message: Outgoing) => PubSubError): void {
    // The count is fixed first, because the application is told of each failure and may publish again in response.
    for (let count = this.waiting.size; count > 0; count--) {
      const message = this.waiting.shift();
      if (message) this.publisher.publishes.abandon(message, reason(message));
    }
  }

  /** Returns an error if this message has proved to be the reason why connections are lost. */
  private checkForPoison(message: Outgoing, error: Error): Error | undefined {
    if (isReplyError(error) || message.settled) return undefined;
    if (this.isolated?.message === message) return this.isolated.detector.lost(message.bytes);
    if (this.toResend.length === 0 && message.sends >= LOSSES_BEFORE_ISOLATION) {
      this.isolated = { message, detector: new PoisonDetector(message.sends) };
      this.maxInFlight = 1;
    }
    return undefined;
  }

  private removeFromFlight(): void {
    this.inFlight.shift();
    if (this.inFlight.size === 0) {
      while (this.toResend.length > 0) this.waiting.unshift(this.toResend.pop()!);
    }
    if (this.waiting.size > 0) this.schedule();
    else this.removeIfEmpty();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.publisher.schedule(this);
  }

  private removeIfEmpty(): void {
    if (this.inFlight.size === 0) {
      this.maxInFlight = Infinity;
      this.isolated = undefined;
    }
    // The queue for `ANY_SLOT` is kept, because the next publish would need it again.
    if (this.inFlight.size === 0 && !this.scheduled && this.slot !== ANY_SLOT)
      this.publisher.removeQueue(this);
  }
}
