import { shareEmptyContext } from '../util/async-context';
import { type Linked, LinkedList } from '../util/linked-list';
import type { MessageMeta } from './options';
import type { Resumable } from '../util/time-slicing';

/** With fewer subscribers, making an async context for them to share costs more than it saves. */
const CROWDED = 16;

/** One decoded message. Every subscriber in the process gets the same one. */
export interface Delivery {
  readonly payload: unknown;
  readonly meta: MessageMeta;
}

/** Where a route sends a subscription's messages. No method throws. */
export interface RouteSink {
  deliver(delivery: Delivery): void;
  /** The server has confirmed a subscription that wasn't confirmed when it was made. */
  confirm(): void;
  /** Messages may have been missed, and flow again now. */
  gap(): void;
  /** The subscription is over, and already removed. */
  fail(error: unknown): void;
  /** The engine was closed. */
  close(endIterators: boolean): void;
  /** The subscription has been removed, for whatever reason. */
  left?(): void;
}

/** An iterator or a callback. A durable topic asks it for room, and leaves in history what has none. */
export interface Sink extends RouteSink {
  readonly full: boolean;
  /** Resumes `waiter` once everything is read. Returns false, and doesn't, if that is so already. */
  whenDrained(waiter: Resumable): boolean;
  /**
   * Messages are gone for good. A callback goes on with the oldest that is left, and an iterator ends with the error.
   * An iterator that reloads instead returns true, because it has no use for messages older than its reload.
   */
  lose(error: Error): boolean;
}

/** What stands between a durable topic's route and its transport. */
export interface RouteFeed {
  /** The server holds the subscription. The feed confirms the route once it knows where the history stands. */
  sync(): void;
  interrupt(): void;
  close(): void;
}

/** A sink's hold on its topics. */
export interface SubscriptionHandle {
  readonly confirmed: boolean;
  readonly topics: string[];
  /** May be called again. */
  leave(): void;
}

/** Who hears when a route loses a subscription. */
export interface RouteOwner {
  left(route: Route): void;
}

/** One sink on one route. */
export class Subscription implements SubscriptionHandle, Linked<Subscription> {
  previous: Subscription | undefined = undefined;
  next: Subscription | undefined = undefined;

  constructor(
    readonly route: Route,
    /** Unset once it has left. */
    public sink: RouteSink | undefined,
    /** Rises along the route's list. */
    readonly serial: number,
  ) {}

  get confirmed(): boolean {
    return this.serial <= this.route.confirmedUpTo;
  }

  get topics(): string[] {
    return [this.route.topic];
  }

  leave(): void {
    const { sink } = this;
    if (!sink) return;
    this.sink = undefined;
    sink.left?.();
    this.route.remove(this);
    this.route.owner.left(this.route);
  }
}

/** One topic or pattern, and everyone in this process who listens to it. */
export class Route extends LinkedList<Subscription> {
  /** Whether the server is known to hold this subscription now. */
  live = false;
  confirmedUpTo = 0;
  feed: RouteFeed | undefined = undefined;
  private lastSerial = 0;
  private sharedMeta: MessageMeta | undefined = undefined;

  constructor(
    readonly owner: RouteOwner,
    readonly topic: string,
    readonly isPattern: boolean,
  ) {
    super();
  }

  /** A sink that `waits` isn't confirmed by the route being live. */
  add(sink: RouteSink, waits = false): Subscription {
    const subscription = new Subscription(this, sink, ++this.lastSerial);
    this.append(subscription);
    if (this.live && !waits) this.confirmedUpTo = this.lastSerial;
    return subscription;
  }

  metaFor(topic: string): MessageMeta {
    if (this.isPattern) return { topic, pattern: this.topic };
    return (this.sharedMeta ??= Object.freeze({ topic }));
  }

  /** A sink that joins meanwhile doesn't get this message, nor does one that leaves before its turn. */
  dispatch(delivery: Delivery): void {
    if (this.lastSerial < CROWDED) this.deliverToAll(delivery);
    else shareEmptyContext(() => this.deliverToAll(delivery));
  }

  private deliverToAll(delivery: Delivery): void {
    const last = this.lastSerial;
    for (let at = this.first; at !== undefined && at.serial <= last; at = at.next) at.sink?.deliver(delivery);
  }

  /** The same for only the sinks whose serials are above `after`, up to `last`. */
  dispatchBetween(after: number, last: number, delivery: Delivery): void {
    for (let at = this.firstAfter(after); at && at.serial <= last; at = at.next) at.sink?.deliver(delivery);
  }

  /** Confirms the sinks up to a serial. Returns whether any had been confirmed before, and has had a gap. */
  confirm(last = this.lastSerial): boolean {
    const before = this.confirmedUpTo;
    const hadGap = !this.live && this.first !== undefined && this.first.serial <= before;
    this.confirmedUpTo = last;
    this.live = true;
    for (let at = hadGap ? this.first : this.firstAfter(before); at && at.serial <= last; at = at.next) {
      if (at.serial > before) at.sink?.confirm();
      else at.sink?.gap();
    }
    return hadGap;
  }

  /** From the transport: messages may be missed from now on. */
  interrupt(): void {
    this.live = false;
    this.feed?.interrupt();
  }

  /** Removes every subscription, and gives their sinks. */
  evict(): RouteSink[] {
    const sinks: RouteSink[] = [];
    while (this.first) {
      sinks.push(this.first.sink!);
      this.first.leave();
    }
    return sinks;
  }

  /** Found from the end, where the few newcomers of a crowded route are. */
  private firstAfter(serial: number): Subscription | undefined {
    let found: Subscription | undefined;
    for (let at = this.last; at && at.serial > serial; at = at.previous) found = at;
    return found;
  }
}
