import { type Linked, List } from './list';
import type { MessageMeta } from './options';

/** One decoded message. Every subscriber in the process gets the same one. */
export interface Delivery {
  readonly payload: unknown;
  readonly meta: MessageMeta;
}

/** Where a subscription's messages go: an iterator or a callback. No method throws. */
export interface Sink {
  deliver(delivery: Delivery): void;
  /** The server has confirmed a subscription that wasn't confirmed when it was made. */
  confirm(): void;
  /** Messages may have been missed, and flow again now. */
  gap(): void;
  /** The subscription is over, and already removed. */
  fail(error: unknown): void;
  /** The engine was closed. */
  close(endIterators: boolean): void;
}

/** A sink's hold on its topics. */
export interface Membership {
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
export class Subscription implements Membership, Linked<Subscription> {
  previous: Subscription | undefined = undefined;
  next: Subscription | undefined = undefined;

  constructor(
    readonly route: Route,
    /** Unset once it has left. */
    public sink: Sink | undefined,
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
    if (!this.sink) return;
    this.sink = undefined;
    this.route.remove(this);
    this.route.owner.left(this.route);
  }
}

/** One topic or pattern, and everyone in this process who listens to it. */
export class Route extends List<Subscription> {
  /** Whether the server is known to hold this subscription now. */
  live = false;
  confirmedUpTo = 0;
  private lastSerial = 0;
  private sharedMeta: MessageMeta | undefined = undefined;

  constructor(
    readonly owner: RouteOwner,
    readonly topic: string,
    readonly isPattern: boolean,
  ) {
    super();
  }

  add(sink: Sink): Subscription {
    const subscription = new Subscription(this, sink, ++this.lastSerial);
    this.append(subscription);
    if (this.live) this.confirmedUpTo = this.lastSerial;
    return subscription;
  }

  metaFor(topic: string): MessageMeta {
    if (this.isPattern) return { topic, pattern: this.topic };
    return (this.sharedMeta ??= Object.freeze({ topic }));
  }

  /** A sink that joins meanwhile doesn't get this message, nor does one that leaves before its turn. */
  dispatch(delivery: Delivery): void {
    const last = this.lastSerial;
    for (let at = this.first; at !== undefined && at.serial <= last; at = at.next) at.sink?.deliver(delivery);
  }

  /** Returns whether anyone had been subscribed before, and so has had a gap. */
  confirm(): boolean {
    const before = this.confirmedUpTo;
    const last = (this.confirmedUpTo = this.lastSerial);
    const hadGap = this.first !== undefined && this.first.serial <= before;
    this.live = true;
    for (let at = this.first; at !== undefined && at.serial <= last; at = at.next) {
      if (at.serial > before) at.sink?.confirm();
      else at.sink?.gap();
    }
    return hadGap;
  }

  /** Removes every subscription, and gives their sinks. */
  evict(): Sink[] {
    const sinks: Sink[] = [];
    while (this.first) {
      sinks.push(this.first.sink!);
      this.first.leave();
    }
    return sinks;
  }
}
