import type { PubSubError } from '../errors';
import { quote } from '../util/quote';
import { type Body, createDelivery, type Delivery, type MessageMeta, type Position } from './delivery';
import type { Reporter } from './events';
import { identify } from './lookup';
import type { Route, RouteOwner } from './route';
import { splitHeader, startsWithHeader } from './trace-header';
import type { EngineTracer } from './tracing';
import type { Durability } from './transport';

/** Messages that weren't stored are reported for this many topics. More would only repeat the same mistake. */
const MAX_UNSTORED_TOPICS = 100;

/** Turns payloads into bodies and back. */
export interface Codec {
  /** Throws `ENCODE_FAILED`. */
  encode(payload: unknown, topic: string): Body;
  /** Encodes the value that some JSON stands for. Throws `ENCODE_FAILED`. */
  encodeJson(json: string, topic: string): Body;
  /** Throws `DECODE_FAILED`. */
  decode(body: Body, meta: MessageMeta): unknown;
  /** What is delivered in place of a payload that can't be decoded. */
  raw(body: Body, meta: MessageMeta): Body;
}

/** Owns the routes of the application's topics. It decodes their messages, counts them, and tells `onEvent` of losses. */
export class ApplicationTopics implements RouteOwner {
  routes = 0;
  subscriptions = 0;
  received = 0;
  historyLost = 0;
  /**
   * The reply to a read comes over another connection than live messages do, so it can overtake them. A subscriber
   * whose messages must come first, as revocations must, adds a function here that resolves once it has had them.
   */
  readonly barriers = new Set<() => Promise<void>>();
  private readonly unstoredTopics = new Set<string>();

  constructor(
    private readonly codec: Codec,
    private readonly reporter: Reporter,
    private readonly tracer: EngineTracer | undefined,
    readonly history: Durability | undefined,
  ) {}

  /** A body that can't be decoded is reported, and delivered as it came. */
  decode(wire: Body, meta: MessageMeta, position?: Position, previous?: Position): Delivery {
    const bytes = typeof wire === 'string' ? Buffer.byteLength(wire) : wire.length;
    this.received++;
    // An engine without tracing removes the header too.
    const split = startsWithHeader(wire) ? splitHeader(wire) : undefined;
    const body = split ? split.body : wire;
    const trace = this.tracer?.startProcess(meta, split?.header, bytes);
    let payload: unknown;
    try {
      payload = this.codec.decode(body, meta);
    } catch (error) {
      trace?.fail(error);
      this.reporter.error(error, meta.topic);
      payload = this.codec.raw(body, meta);
    }
    const delivery = createDelivery(payload, meta, bytes, position, previous, trace, this.reporter);
    identify(delivery);
    return delivery;
  }

  async passBarriers(): Promise<void> {
    await Promise.all(Array.from(this.barriers, (barrier) => barrier()));
  }

  onGap(route: Route): void {
    this.reporter.gap(route);
  }

  onUnstored(topic: string): void {
    const { unstoredTopics } = this;
    if (unstoredTopics.has(topic) || unstoredTopics.size >= MAX_UNSTORED_TOPICS) return;
    unstoredTopics.add(topic);
    const text = `A message on the durable topic ${quote(topic)} wasn't stored, so it can't be replayed. Give every publisher the same option "durable"`;
    this.reporter.error(new Error(text), topic);
  }

  onRecovered(topic: string, replayed: number): void {
    this.reporter.recovered(topic, replayed);
  }

  onHistoryLost(topic: string, error: PubSubError): void {
    this.historyLost++;
    this.reporter.error(error, topic);
  }
}
