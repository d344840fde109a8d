import type { CursorSet } from '../durable/cursor-set';
import { closedError, PubSubError } from '../errors';
import type { Codec } from '../serializers';
import { misuse } from '../util/check';
import { Reporter } from './events';
import {
  type CoreOptions,
  type Limits,
  type MessageMeta,
  optionsIn,
  readLimits,
  type TriggerTransform,
} from './options';
import { Outbox } from './outbox';
import { rejected } from '../util/promises';
import { type Delivery, Route, type RouteOwner, type Sink, type Subscription } from './route';
import { marksEvents, stamp } from './message-identity';
import type { Body, Transport } from './transport';

/** A snapshot of an engine. Later releases may add values. */
export interface PubSubStats {
  /** Whether both publishing and subscribing have a connection. */
  connected: boolean;
  /** Listeners and iterators, counted once for each of their topics. */
  subscriptions: number;
  /** Distinct topics and patterns that are subscribed. */
  topics: number;
  /** Unread messages in all iterators. */
  queued: number;
  /** Publishes waiting to be sent or answered. */
  pending: number;
  /** The size of those publishes. */
  pendingBytes: number;
  /** Publishes confirmed so far. */
  published: number;
  /** Messages received so far, each counted once however many subscribers got it. */
  received: number;
  /** Messages lost to `overflow` so far. */
  dropped: number;
  /** How often a subscriber of a durable topic has missed messages that history no longer held. */
  historyLost: number;
}

/** @internal Reads a topic. A number, such as an id or an enum's member, stands for its digits. */
export function toTopic(value: unknown, name = 'A topic'): string {
  if (typeof value === 'string') return value;
  if (typeof value === 'number') return String(value);
  throw misuse(name, 'a string', value);
}

/**
 * The middle of an engine: it knows who listens to what, and stands between them and the transport.
 * @internal
 */
export class Hub implements RouteOwner {
  readonly limits: Limits;
  readonly reporter: Reporter;
  readonly outbox: Outbox;
  readonly transport: Transport;
  readonly transform: TriggerTransform | undefined;
  /** Sinks on no route that `close` must still reach. Each removes itself when it ends. */
  readonly unattached = new Set<Sink>();
  queued = 0;
  dropped = 0;
  closed = false;
  endsIterators = false;
  private readonly topics = new Map<string, Route>();
  private readonly patterns = new Map<string, Route>();
  private subscriptions = 0;
  private received = 0;
  private historyLost = 0;
  /** Every call after `close()` fails for the same reason, so only the first is an event. */
  private reportedCallAfterClose = false;
  private closing: Promise<void> | undefined;

  constructor(
    options: CoreOptions,
    private readonly codec: Codec,
    connect: (hub: Hub) => Transport,
  ) {
    this.limits = readLimits(options);
    this.transform = options.triggerTransform ?? undefined;
    this.reporter = new Reporter(options.onEvent);
    this.outbox = new Outbox(this.limits, this.reporter);
    this.transport = connect(this);
  }

  publish(trigger: unknown, payload: unknown): Promise<void> {
    let topic: string | undefined;
    try {
      topic = toTopic(trigger);
      if (this.closed) throw closedError();
      const { durable } = this.transport;
      const history = durable?.covers(topic) ? durable.history : undefined;
      const message = this.outbox.accept(topic, this.codec.encode(payload, topic));
      message.quiet = this.reporter.insideOnEvent;
      if (history) history.append(message);
      else this.transport.publish(message, payload);
      return message.promise;
    } catch (error) {
      return this.rejectCall(error, topic);
    }
  }

  /** Rejects a call of `publish` or `subscribe`, and reports that too, since the caller may not await it. */
  rejectCall(error: unknown, topic?: string): Promise<never> {
    if (!this.reporter.insideOnEvent && !this.reportedCallAfterClose) {
      this.reportedCallAfterClose = this.closed;
      this.reporter.error(error, topic);
    }
    return rejected(error);
  }

  /** Counts and reports that history no longer holds what one subscriber missed. */
  reportHistoryLost(error: PubSubError, topic: string): void {
    this.historyLost++;
    this.reporter.error(error, topic);
  }

  /** The topic that a subscription's trigger stands for. */
  resolve(trigger: unknown, options: unknown): string {
    const { transform } = this;
    const topic = transform
      ? toTopic(transform(trigger as string, options ?? {}), 'The result of triggerTransform')
      : toTopic(trigger);
    // Half a surrogate pair comes back from the wire as U+FFFD, and must still find its route.
    return topic.toWellFormed();
  }

  /** Subscribes a sink. Throws on misuse, on a bad cursor, and once closed. Durable topics need a tracker. */
  join(trigger: unknown, options: unknown, sink: Sink, tracker: CursorSet | undefined): Subscription {
    const topic = this.resolve(trigger, options);
    if (this.closed) throw closedError();
    const { transport } = this;
    const isPattern = transport.isPattern?.(topic) ?? Boolean(optionsIn(options).pattern);
    const routes = isPattern ? this.patterns : this.topics;
    const { durable } = transport;
    let route = routes.get(topic);
    const isDurable = route ? route.feed !== undefined : !isPattern && durable?.covers(topic) === true;
    const start = tracker?.add(topic, isDurable);
    if (!route) {
      routes.set(topic, (route = new Route(this, topic, isPattern)));
      if (isDurable) route.feed = durable!.open(route);
      transport.subscribe(route);
    }
    this.subscriptions++;
    if (isDurable) return route.add(durable!.follow(route, sink, tracker!, start));
    const subscription = route.add(sink, transport.join !== undefined);
    transport.join?.(subscription, trigger, options);
    return subscription;
  }

  left(route: Route): void {
    this.subscriptions--;
    if (route.first) return;
    (route.isPattern ? this.patterns : this.topics).delete(route.topic);
    this.transport.unsubscribe(route);
    route.feed?.close();
  }

  /** From the transport: a message arrived. It is decoded once, for all of the route's subscribers. */
  receive(route: Route, topic: string, body: Body): void {
    route.dispatch(this.open(route, topic, body));
  }

  /** Decodes a message for a route. */
  open(route: Route, topic: string, body: Body): Delivery {
    const meta = route.metaFor(topic);
    const delivery = { payload: this.decode(body, meta), meta };
    if (marksEvents) stamp(delivery);
    return delivery;
  }

  /** Gives the body as it came if it can't be decoded. */
  decode(body: Body, meta: MessageMeta): unknown {
    this.received++;
    try {
      return this.codec.decode(body, meta);
    } catch (error) {
      this.reporter.error(error, meta.topic);
      return this.codec.raw(body, meta);
    }
  }

  /** From the transport: the server holds these subscriptions, for the first time or again. */
  confirm(routes: Route[]): void {
    for (const route of routes) {
      if (route.live) continue;
      if (route.feed) route.feed.sync();
      else if (route.confirm()) this.reporter.gap(route);
    }
  }

  /** From the transport: this route will get no more messages. */
  refuse(route: Route, error: PubSubError): void {
    const sinks = route.evict();
    if (sinks.length > 0) this.reporter.error(error, route.topic);
    for (const sink of sinks) sink.fail(error);
  }

  stats(): PubSubStats {
    const { subscriptions, queued, received, dropped, historyLost } = this;
    const { pending, pendingBytes, published } = this.outbox;
    const connected = !this.closed && this.transport.connected;
    const topics = this.topics.size + this.patterns.size;
    return {
      connected,
      subscriptions,
      topics,
      queued,
      pending,
      pendingBytes,
      published,
      received,
      dropped,
      historyLost,
    };
  }

  close(endIterators: boolean): Promise<void> {
    this.closed = true;
    this.endsIterators ||= endIterators;
    this.transport.durable?.close();
    this.closing ??= this.outbox.close().then(() => this.transport.close());
    const routed = [...this.topics.values(), ...this.patterns.values()].flatMap((route) => route.evict());
    for (const sink of new Set([...routed, ...this.unattached])) sink.close(endIterators);
    return this.closing;
  }
}
