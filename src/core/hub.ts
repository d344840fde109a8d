import { getHeapStatistics } from 'node:v8';
import { closedError, type PubSubError } from '../errors';
import { misuse } from '../util/check';
import { rejected } from '../util/promises';
import { quote } from '../util/quote';
import { ApplicationTopics, type Codec } from './application-topics';
import type { Body } from './delivery';
import { Reporter } from './events';
import { HealthMonitor } from './health';
import { Ledger } from './inspect/ledger';
import { lookup } from './lookup';
import { checkNotInternal, isInternalTopic } from './reserved-names';
import type { Match } from './match';
import { type CoreOptions, type Limits, readLimits, type TriggerTransform } from './options';
import { PendingPublishes } from './pending-publishes';
import type { Lease, Outgoing } from './outgoing';
import { readPublishId } from './publish-id';
import { QueueBudget } from './queue-budget';
import { Route, type RouteOwner, type RouteTable, type Subscription } from './route';
import type { RouteSink } from './sink';
import type { PubSubStats } from './stats';
import { splitHeader, startsWithHeader, withHeader } from './trace-header';
import { CREATE_TRACER, type EngineTracer, type PublishTrace, readTracing } from './tracing';
import type { Durability, Transport } from './transport';

/** Reads a topic. A number, such as an id or an enum's member, stands for its digits. */
export function toTopic(value: unknown, name = 'A topic'): string {
  if (typeof value === 'string') return value;
  if (typeof value === 'number') return String(value);
  throw misuse(name, 'a string', value);
}

/**
 * The middle of an engine. It keeps one route for each topic or pattern that has subscribers, hands publishes to the
 * transport, and hands each message from the transport to its route.
 */
export class Hub implements RouteTable {
  readonly limits: Limits;
  readonly queueBudget: QueueBudget;
  readonly reporter: Reporter;
  readonly publishes: PendingPublishes;
  readonly transport: Transport;
  readonly transform: TriggerTransform | undefined;
  readonly tracer: EngineTracer | undefined;
  readonly application: ApplicationTopics;
  readonly health = new HealthMonitor();
  /**
   * Subscribers that may not be attached to any route. They are kept here so that `close()` can reach them too, and
   * each removes itself when it ends.
   */
  readonly unattached = new Set<Pick<RouteSink, 'close' | 'inspectable'>>();
  readonly ledger = new Ledger();
  /** The unread messages of all iterators. Their queues keep it up to date. */
  queued = 0;
  /** The messages that those queues have dropped. */
  dropped = 0;
  closed = false;
  /** Whether `close()` was asked to end iterators, which then holds for those that start later too. */
  endsIterators = false;
  private readonly topics = new Map<string, Route>();
  private readonly patterns = new Map<string, Route>();
  /** Every call after `close()` fails for the same reason, so only the first is an event. */
  private reportedCallAfterClose = false;
  private closing: Promise<void> | undefined;

  constructor(
    options: CoreOptions,
    readonly codec: Codec,
    createTransport: (hub: Hub) => Transport,
  ) {
    this.limits = readLimits(options);
    this.queueBudget = new QueueBudget(
      this.limits.maxTotalQueueBytes ?? Math.floor(getHeapStatistics().heap_size_limit / 8),
    );
    this.transform = options.triggerTransform ?? undefined;
    this.reporter = new Reporter(options.onEvent);
    this.publishes = new PendingPublishes(this.limits, this.reporter);
    this.transport = createTransport(this);
    // This comes last, so that an engine whose options are refused leaves no metrics behind.
    const system = this.transport.system ?? 'redis';
    this.tracer = readTracing(options.tracing)?.[CREATE_TRACER]({ system, stats: () => this.stats() });
    if (this.tracer) lookup.isTracing = true;
    this.application = new ApplicationTopics(codec, this.reporter, this.tracer, this.transport.durable);
  }

  /** Encodes a payload and sends it. It never throws, and its rejection is never an unhandled one. */
  publish(trigger: unknown, payload: unknown, options?: unknown): Promise<void> {
    let topic: string | undefined;
    let trace: PublishTrace | undefined;
    try {
      topic = toTopic(trigger);
      checkNotInternal(topic);
      trace = this.tracer?.startPublish(topic);
      if (this.closed) throw closedError();
      const { transport } = this;
      const durable = transport.durable?.covers(topic) ? transport.durable : undefined;
      const id = readPublishId(options);
      if (id !== undefined && !durable)
        throw new TypeError(`id needs a durable topic, and ${quote(topic)} isn't one`);
      const encoded = this.codec.encode(payload, topic);
      const body = withHeader(encoded, payload, trace?.header, this.limits.maxMessageBytes);
      const message = this.publishes.accept(topic, body);
      message.reportsFailure = !this.reporter.insideOnEvent;
      message.id = id;
      message.payload = payload;
      if (trace) this.sendTraced(message, durable, trace);
      else this.send(message, durable);
      message.payload = undefined;
      return message.promise;
    } catch (error) {
      trace?.fail(error);
      return this.rejectCall(error, topic);
    }
  }

  /**
   * Sends a body that was encoded and traced earlier, for a caller that retries and reports failures itself. It throws
   * if the message isn't accepted. A durable topic holds the id until `releaseIds`, and a plain one ignores it.
   */
  publishEncoded(topic: string, body: Body, id: string, lease: Lease): Outgoing {
    if (this.closed) throw closedError();
    const durable = this.transport.durable?.covers(topic) ? this.transport.durable : undefined;
    const message = this.publishes.accept(topic, body);
    message.reportsFailure = false;
    message.lease = lease;
    if (durable) message.id = id;
    // An MQTT engine shows the payload to its `publishOptions`.
    if (this.transport.system === 'mqtt') message.payload = this.peek(topic, body);
    this.send(message, durable);
    message.payload = undefined;
    return message;
  }

  /** Hands an accepted message to its topic's history, or to the transport if the topic has none. */
  send(message: Outgoing, history: Pick<Durability, 'append'> | undefined): void {
    if (history) history.append(message);
    else this.transport.publish(message);
  }

  /** Rejects a call of `publish` or `subscribe`, and reports that too, since the caller may not await it. */
  rejectCall(error: unknown, topic?: string): Promise<never> {
    if (!this.reporter.insideOnEvent && !this.reportedCallAfterClose) {
      this.reportedCallAfterClose = this.closed;
      this.reporter.error(error, topic);
    }
    return rejected(error);
  }

  /** The topic that a subscription's trigger stands for, once `triggerTransform` has been applied. */
  resolve(trigger: unknown, options: unknown): string {
    const { transform } = this;
    const topic = transform
      ? toTopic(transform(trigger as string, options ?? {}), 'The result of triggerTransform')
      : toTopic(trigger);
    checkNotInternal(topic);
    // Half a surrogate pair comes back from the server as U+FFFD, and must still find its route.
    return topic.toWellFormed();
  }

  /** Whether a topic is durable. A topic that has a route keeps the answer that it got first. */
  isDurable(topic: string): boolean {
    const { durable } = this.transport;
    if (!durable) return false;
    const route = this.topics.get(topic);
    return route ? route.feed !== undefined : durable.covers(topic);
  }

  /** Whether a topic or pattern has a route whose messages don't arrive now. */
  isInterrupted(topic: string): boolean {
    return (this.topics.get(topic) ?? this.patterns.get(topic))?.live === false;
  }

  *routes(): Generator<Route> {
    yield* this.topics.values();
    yield* this.patterns.values();
  }

  /** The route of a topic or pattern. A new one is subscribed at the server, so the caller must `attach` to it. */
  routeFor(
    topic: string,
    kind: 'plain' | 'durable' | 'pattern',
    owner: RouteOwner = this.application,
  ): Route {
    const routes = kind === 'pattern' ? this.patterns : this.topics;
    let route = routes.get(topic);
    if (route) return route;
    routes.set(topic, (route = new Route(this, owner, topic, kind === 'pattern')));
    owner.routes++;
    if (kind === 'durable') route.feed = owner.history!.open(route);
    this.transport.subscribe(route);
    return route;
  }

  /** Adds a subscriber to a route. `match` is what its filter is known to require of a payload. */
  attach(route: Route, sink: RouteSink, match?: Match): Subscription {
    route.owner.subscriptions++;
    return route.add(sink, this.transport.join !== undefined, match);
  }

  /** Called by a route that has lost a subscriber. With the last one, the topic is unsubscribed at the server. */
  detached(route: Route): void {
    route.owner.subscriptions--;
    if (route.first) return;
    route.owner.routes--;
    (route.isPattern ? this.patterns : this.topics).delete(route.topic);
    this.transport.unsubscribe(route);
    route.feed?.close();
  }

  /** Called by the transport with each message. It is decoded once, for all of the route's subscribers. */
  receive(route: Route, topic: string, body: Body): void {
    if (route.isPattern && isInternalTopic(topic)) return;
    if (route.feed !== undefined) route.owner.onUnstored?.(topic);
    route.dispatch(route.owner.decode(body, route.metaFor(topic)));
  }

  /** Called by the transport when the server holds these subscriptions, for the first time or after an interruption. */
  confirm(routes: Route[]): void {
    for (const route of routes) {
      if (route.live) continue;
      if (route.feed) route.feed.sync();
      else if (route.confirm()) route.owner.onGap?.(route);
    }
  }

  /** Called by the transport when a route will get no more messages. Each of its subscribers ends with the error. */
  refuse(route: Route, error: PubSubError): void {
    const sinks = route.removeAll();
    if (sinks.length > 0 && !route.owner.isQuiet) this.reporter.error(error, route.topic);
    for (const sink of sinks) sink.fail(error);
  }

  stats(): PubSubStats {
    const { queued, dropped } = this;
    const { subscriptions, routes: topics, received, historyLost } = this.application;
    const { pending, pendingBytes, published } = this.publishes;
    const connected = !this.closed && this.transport.connected;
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

  /** Unsubscribes everyone at once, waits for pending publishes, and then closes the transport. */
  close(endIterators: boolean): Promise<void> {
    this.closed = true;
    this.endsIterators ||= endIterators;
    this.health.close();
    this.transport.durable?.close();
    this.closing ??= this.publishes.close().then(() => {
      this.tracer?.close();
      return this.transport.close();
    });
    const attached = [...this.routes()].flatMap((route) => route.removeAll());
    for (const sink of new Set([...attached, ...this.unattached])) sink.close(endIterators);
    return this.closing;
  }

  private peek(topic: string, body: Body): unknown {
    try {
      return this.codec.decode(startsWithHeader(body) ? splitHeader(body).body : body, { topic });
    } catch {
      return body;
    }
  }

  // This is apart from `publish`, where its closure would cost an allocation on every call.
  private sendTraced(message: Outgoing, durable: Durability | undefined, trace: PublishTrace): void {
    message.trace = trace;
    trace.send(message.bytes, () => this.send(message, durable));
  }
}
