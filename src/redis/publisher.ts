import type { Outbox } from '../core/outbox';
import type { Outgoing } from '../core/outgoing';
import type { PubSubError } from '../errors';
import { Queue } from '../util/queue';
import { nextTick } from '../util/timers';
import { Command, type Outcome } from './command';
import type { Connection } from './connection';
import { endedError, isRefusal, isReply, publishRefused } from './errors';
import type { Connect, Naming, Nodes, NodesObserver } from './nodes';
import { Requests } from './requests';
import { ANY_SLOT } from './slots';
import { LOSSES_BEFORE_SUSPICION, Suspect } from './suspect';

/** Sends publishes: a tick's worth in one write, each topic's in order, and again if the answer was lost. */
export class Publisher implements NodesObserver {
  readonly nodes: Nodes;
  /** Other commands, which use the same connections. */
  readonly requests: Requests;
  /** By slot, while they hold messages. */
  private readonly lanes = new Map<number, PublishQueue>();
  private due: PublishQueue[] = [];

  constructor(
    readonly outbox: Outbox,
    connect: Connect,
    readonly naming: Naming,
  ) {
    this.nodes = connect(this);
    this.requests = new Requests(this.nodes);
  }

  get active(): boolean {
    return this.outbox.pending > 0 || this.requests.size > 0;
  }

  publish(message: Outgoing): void {
    const { prefix, sharded } = this.naming;
    const slot = sharded ? this.nodes.slotOf(prefix + message.topic) : ANY_SLOT;
    let lane = this.lanes.get(slot);
    if (!lane) this.lanes.set(slot, (lane = new PublishQueue(this, slot)));
    lane.add(message);
  }

  changed(): void {
    for (const lane of this.lanes.values()) lane.resume();
    this.requests.changed();
  }

  denied(error: Error): void {
    this.requests.changed(error);
    for (const lane of this.lanes.values())
      lane.abandonWaiting((message) => publishRefused(message.topic, error));
  }

  close(): void {
    this.requests.close();
    this.nodes.close();
    this.lanes.clear();
  }

  /** Flushes the lane at the end of this tick. */
  schedule(lane: PublishQueue): void {
    if (this.due.push(lane) === 1) nextTick(() => this.flush());
  }

  retire(lane: PublishQueue): void {
    this.lanes.delete(lane.slot);
  }

  private flush(): void {
    const { due } = this;
    const batches = new Map<Connection, Command[]>();
    this.due = [];
    for (const lane of due) {
      const link = lane.open();
      if (!link) continue;
      if (!batches.has(link)) batches.set(link, []);
      lane.drainInto(batches.get(link)!);
    }
    for (const [link, commands] of batches) link.send(commands);
  }
}

/** Messages that must stay in order. They are in flight on one link at a time. */
class PublishQueue implements Outcome<Outgoing> {
  private readonly waiting = new Queue<Outgoing>();
  private readonly inFlight = new Queue<Outgoing>();
  /** Those that must be sent again. They go back to the front once nothing is in flight. */
  private bounced: Outgoing[] = [];
  private link: Connection | undefined;
  private scheduled = false;
  /** After a failure, until the nodes have changed. */
  private paused = false;
  /** The oldest message, once connections keep being lost while it is in flight. */
  private doubted: { message: Outgoing; suspect: Suspect } | undefined;
  /** How many may be in flight. It starts again from one behind a suspect, since the culprit may be a later message. */
  private window = Infinity;

  constructor(
    private readonly publisher: Publisher,
    readonly slot: number,
  ) {}

  add(message: Outgoing): void {
    // Timeouts come oldest first, so this bounds the queue through an outage of any length.
    while (this.waiting.first?.settled) this.waiting.shift();
    this.waiting.push(message);
    this.schedule();
  }

  resume(): void {
    this.paused = false;
    this.schedule();
  }

  /** The link to send on, if anything may be sent now. */
  open(): Connection | undefined {
    const { nodes, outbox } = this.publisher;
    this.scheduled = false;
    while (this.waiting.first?.settled) this.waiting.shift();
    if (nodes.ended) this.abandonWaiting(() => endedError(outbox.lastError));
    if (this.waiting.size === 0) {
      this.retireIfEmpty();
      return undefined;
    }
    // Behind a message that has timed out, more would only pile up in the socket.
    if (this.paused || this.bounced.length > 0 || this.inFlight.first?.settled) return undefined;
    const link = nodes.linkFor(this.slot);
    if (this.inFlight.size > 0 && link !== this.link) return undefined;
    if (this.inFlight.size >= this.window) return undefined;
    if (this.doubted?.message.settled) this.doubted = undefined;
    if (link && this.doubted?.suspect.mayGo(link, () => this.schedule()) === false) return undefined;
    return (this.link = link);
  }

  drainInto(commands: Command[]): void {
    const { prefix, sharded } = this.publisher.naming;
    const name = sharded ? 'spublish' : 'publish';
    for (let message; this.inFlight.size < this.window && (message = this.waiting.shift());) {
      if (message.settled) continue;
      message.sends++;
      this.inFlight.push(message);
      commands.push(
        new Command(name, [prefix + message.topic, message.body], this, message, message.context),
      );
    }
  }

  answered(message: Outgoing): void {
    this.publisher.outbox.confirm(message);
    if (this.window !== Infinity) this.window++;
    this.landed();
  }

  failed(message: Outgoing, error: Error): void {
    const { outbox, nodes } = this.publisher;
    if (isReply(error)) message.sends--;
    const refusal = isRefusal(error) ? error : this.blame(message, error);
    if (refusal) {
      outbox.abandon(message, publishRefused(message.topic, refusal));
    } else {
      outbox.lastError = error;
      this.bounced.push(message);
      this.paused = true;
      nodes.retry(error);
    }
    this.landed();
  }

  abandonWaiting(reason: (message: Outgoing) => PubSubError): void {
    // Counted, because the application hears of each failure and may publish in return.
    for (let count = this.waiting.size; count > 0; count--) {
      const message = this.waiting.shift();
      if (message) this.publisher.outbox.abandon(message, reason(message));
    }
  }

  /** Gives an error if this message is the reason why connections are lost. */
  private blame(message: Outgoing, error: Error): Error | undefined {
    if (isReply(error) || message.settled) return undefined;
    if (this.doubted?.message === message) return this.doubted.suspect.lost(message.bytes);
    if (this.bounced.length === 0 && message.sends >= LOSSES_BEFORE_SUSPICION) {
      this.doubted = { message, suspect: new Suspect() };
      this.window = 1;
    }
    return undefined;
  }

  private landed(): void {
    this.inFlight.shift();
    if (this.inFlight.size === 0) {
      while (this.bounced.length > 0) this.waiting.unshift(this.bounced.pop()!);
    }
    if (this.waiting.size > 0) this.schedule();
    else this.retireIfEmpty();
  }

  private schedule(): void {
    if (this.scheduled) return;
    this.scheduled = true;
    this.publisher.schedule(this);
  }

  private retireIfEmpty(): void {
    if (this.inFlight.size === 0) {
      this.window = Infinity;
      this.doubted = undefined;
    }
    // The one lane of a single server is kept, since it would be needed again at once.
    if (this.inFlight.size === 0 && !this.scheduled && this.slot !== ANY_SLOT) this.publisher.retire(this);
  }
}
