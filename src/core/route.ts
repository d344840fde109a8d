import type { PubSubError } from '../errors';
import { shareEmptyContext } from '../util/async-context';
import { type Linked, LinkedList } from '../util/linked-list';
import type { Body, Delivery, MessageMeta, Position } from './delivery';
import { type Match, readingListsOnce } from './match';
import { MatchIndex } from './match-index';
import type { RouteSink, SubscriptionHandle } from './sink';

/** With fewer subscribers, making an async context for their filters to share costs more than it saves. */
const MANY_SUBSCRIBERS = 16;

/** What stands between a durable topic's route and the transport. `Feed` in `durable/` implements it. */
export interface RouteFeed {
  /** The server holds the subscription. The feed confirms the route once it knows where the history stands. */
  sync(): void;
  /** Messages may be missed from now on. */
  interrupt(): void;
  /** Messages may have been missed though the connection lasts. The feed recovers as it does after a lost one. */
  recover(): void;
  close(): void;
}

/**
 * Supplies what differs between one kind of topic and another. `ApplicationTopics` owns the application's routes, and
 * each `InternalTopic` its own. An owner leaves out the methods for what it needn't hear of.
 */
export interface RouteOwner {
  /** How many routes it has, and how many subscribers they have. The hub keeps both up to date. */
  routes: number;
  subscriptions: number;
  /** Set if a refused subscription is no `error` event. */
  readonly isQuiet?: boolean;
  /** Where its durable topics are stored. */
  readonly history?: { open(route: Route): RouteFeed } | undefined;
  /** Turns a body into the delivery that all of a route's subscribers share. It never throws. */
  decode(body: Body, meta: MessageMeta, position?: Position, previous?: Position): Delivery;
  /** A page that was read from history is used only once this has resolved. */
  passBarriers?(): Promise<void>;
  /** Messages may be missed from now on. */
  onInterrupt?(route: Route): void;
  /** A plain topic's messages flow again after an interruption. */
  onGap?(route: Route): void;
  /** A durable topic was interrupted, and its history holds the messages that were missed. */
  onRecovered?(topic: string, replayed: number): void;
  /** History no longer holds what one subscriber missed. */
  onHistoryLost?(topic: string, error: PubSubError): void;
  /** A topic's history has expired or was flushed, and is still empty. No message of it was missed. */
  onHistoryReset?(topic: string): void;
  /** A message has arrived on a durable topic without having been stored. */
  onUnstored?(topic: string): void;
}

/** The hub, as a route sees it. */
export interface RouteTable {
  /** The route has lost a subscriber. */
  detached(route: Route): void;
}

/** One subscriber's entry in one route's list. */
export class Subscription implements SubscriptionHandle, Linked<Subscription> {
  previous: Subscription | undefined = undefined;
  next: Subscription | undefined = undefined;

  constructor(
    readonly route: Route,
    /** It is unset once the subscriber has left. */
    public sink: RouteSink | undefined,
    /** Numbers a route's subscribers in the order in which they came. */
    readonly serial: number,
  ) {}

  get confirmed(): boolean {
    return this.serial <= this.route.confirmedUpTo;
  }

  get topics(): string[] {
    return [this.route.topic];
  }

  get sinks(): (RouteSink | undefined)[] {
    return [this.sink];
  }

  leave(): void {
    const { sink } = this;
    if (!sink) return;
    this.sink = undefined;
    sink.detached?.();
    this.route.remove(this);
    this.route.table.detached(this.route);
  }
}

/** The entry of a subscriber that the index may skip. It works out how often that was, so a skip costs nothing. */
class IndexedSubscription extends Subscription {
  /** The lookups of the index that came before it, and those that have found it. */
  unskipped: number;

  constructor(
    route: Route,
    sink: RouteSink,
    serial: number,
    private readonly index: MatchIndex<Subscription>,
  ) {
    super(route, sink, serial);
    this.unskipped = index.lookups;
  }

  get skipped(): number {
    return this.index.lookups - this.unskipped;
  }
}

/** One topic or pattern, and everyone in this process who listens to it. */
export class Route extends LinkedList<Subscription> {
  /** Whether the server is known to hold this subscription now. */
  live = false;
  /** The serial of the last subscriber that has been confirmed. It is 0 until the first has. */
  confirmedUpTo = 0;
  /** Set on a durable topic. */
  feed: RouteFeed | undefined = undefined;
  /** Set once a reconnecting client has asked for this route, with a cursor that it would lose if it were refused. */
  hasResumingClient = false;
  private lastSerial = 0;
  /** Holds every subscriber, but exists only on a route where some subscriber filters with `where`. */
  private index: MatchIndex<Subscription> | undefined = undefined;
  private sharedMeta: MessageMeta | undefined = undefined;

  constructor(
    readonly table: RouteTable,
    readonly owner: RouteOwner,
    readonly topic: string,
    readonly isPattern: boolean,
  ) {
    super();
  }

  /**
   * Whether to wait while the server is out of memory or refuses the password. A new subscription fails at once
   * instead, but one that has worked before, here or on another server, is likely to work again.
   */
  get outlastsRefusals(): boolean {
    return this.confirmedUpTo > 0 || this.hasResumingClient;
  }

  /**
   * On a live route the new subscriber is confirmed at once, unless the transport confirms each one itself. With a
   * `match`, it is spared most of the messages that fail it, but not all, so it must still filter what it gets.
   */
  add(sink: RouteSink, confirmedByTransport: boolean, match?: Match): Subscription {
    const subscription = match
      ? new IndexedSubscription(this, sink, ++this.lastSerial, (this.index ??= this.createIndex()))
      : new Subscription(this, sink, ++this.lastSerial);
    this.index?.add(subscription, match);
    this.append(subscription);
    if (this.live && !confirmedByTransport) this.confirmedUpTo = this.lastSerial;
    return subscription;
  }

  override remove(subscription: Subscription): void {
    super.remove(subscription);
    this.index?.delete(subscription);
  }

  /** What `filter` and `map` are told about a message. All messages of a plain topic share one object. */
  metaFor(topic: string): MessageMeta {
    if (this.isPattern) return { topic, pattern: this.topic };
    return (this.sharedMeta ??= Object.freeze({ topic }));
  }

  /**
   * Hands a message to every subscriber that may want it, in the order in which they came. One that joins meanwhile
   * doesn't get it, nor does one that leaves first.
   */
  dispatch(delivery: Delivery): void {
    if (this.index === undefined) this.dispatchToAll(delivery);
    else this.dispatchByIndex(this.index, delivery);
  }

  private dispatchByIndex(index: MatchIndex<Subscription>, delivery: Delivery): void {
    // An unused index is dropped here and not when its last match leaves. Otherwise one subscriber that keeps coming
    // and going would have it rebuilt each time.
    if (!index.hasMatches) this.index = undefined;
    readingListsOnce(() => {
      let candidates: Subscription[];
      try {
        candidates = index.candidates(delivery.payload);
      } catch {
        // A getter of the payload threw. Each filter that reads it will throw too, and report that as its own error.
        return this.dispatchToAll(delivery);
      }
      if (candidates.length < MANY_SUBSCRIBERS) deliverToEach(candidates, delivery);
      else shareEmptyContext(() => deliverToEach(candidates, delivery));
    });
  }

  private dispatchToAll(delivery: Delivery): void {
    if (this.lastSerial < MANY_SUBSCRIBERS) this.deliverToAll(delivery);
    else shareEmptyContext(() => this.deliverToAll(delivery));
  }

  private deliverToAll(delivery: Delivery): void {
    const last = this.lastSerial;
    for (let at = this.first; at !== undefined && at.serial <= last; at = at.next) at.sink?.deliver(delivery);
  }

  /** Hands a message to only the subscribers whose serials are above `after`, up to `last`. */
  dispatchBetween(after: number, last: number, delivery: Delivery): void {
    for (let at = this.firstAfter(after); at && at.serial <= last; at = at.next) at.sink?.deliver(delivery);
  }

  /**
   * Confirms the subscribers up to a serial. If the route had been interrupted, those that were confirmed before are
   * told of a gap instead. Returns whether there were any such.
   */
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

  /** Called by the transport when messages may be missed from now on. */
  interrupt(): void {
    this.live = false;
    this.feed?.interrupt();
    this.owner.onInterrupt?.(this);
  }

  /** Removes every subscription, and gives their sinks. */
  removeAll(): RouteSink[] {
    const sinks: RouteSink[] = [];
    while (this.first) {
      sinks.push(this.first.sink!);
      this.first.leave();
    }
    return sinks;
  }

  private createIndex(): MatchIndex<Subscription> {
    const index = new MatchIndex<Subscription>();
    for (let at = this.first; at; at = at.next) index.add(at, undefined);
    return index;
  }

  /** The first subscriber with a higher serial. It searches from the end, because usually only a few are new. */
  private firstAfter(serial: number): Subscription | undefined {
    let found: Subscription | undefined;
    for (let at = this.last; at && at.serial > serial; at = at.previous) found = at;
    return found;
  }
}

function deliverToEach(subscriptions: Subscription[], delivery: Delivery): void {
  for (const subscription of subscriptions) {
    if (subscription instanceof IndexedSubscription) subscription.unskipped++;
    subscription.sink?.deliver(delivery);
  }
}
