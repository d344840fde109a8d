import type { PubSubHealth } from './core/health';
import { Hub } from './core/hub';
import type { Inspection, InspectQuery } from './core/inspect/types';
import { CORE_OPTION_KEYS, type CoreOptions } from './core/options';
import type { PubSubStats } from './core/stats';
import type { Transport } from './core/transport';
import type { DurableOptions } from './durable/options';
import type {
  AnyPayload,
  InitialValue,
  OptionsOf,
  PatternOptionsOf,
  PayloadOf,
  Selector,
  TopicOf,
  Yielded,
} from './event-map';
import type { PubSubAsyncIterator } from './pubsub-async-iterator';
import {
  type EncodingRules,
  PayloadCodec,
  SERIALIZER_OPTION_KEYS,
  type SerializerOptions,
} from './serializers';
/** @internal Otherwise the declarations keep this import, and lead a user's compiler into the inner modules. */
import { INTERNALS } from './subscription/engine-access';
import { EngineInternals } from './subscription/engine-internals';
import type { IteratorOptions, SubscribeOptions } from './subscription/options';
import type { CallbackApi } from './subscription/subclass-subscription';
import { withoutContext } from './util/async-context';
import { isObject } from './util/check';
import { warnOfMisspeltKeys } from './util/misspelt-keys';

/** The options that every engine takes. */
export interface PubSubOptions extends CoreOptions, SerializerOptions {
  /**
   * Keeps a history of some topics, so that their subscribers get every message once and in order. Of a list of rules,
   * the first that matches a topic applies.
   */
  durable?: DurableOptions | readonly DurableOptions[] | undefined;
}

/** @internal The names in `PubSubOptions`. */
export const ENGINE_OPTION_KEYS = [...CORE_OPTION_KEYS, ...SERIALIZER_OPTION_KEYS, 'durable'];

/** Options of `publish`. */
export interface PublishOptions {
  /**
   * Makes it safe to publish again, on a durable topic. A later publish with the same id and topic, from any server
   * within `durable.dedupeWindow`, resolves and is neither stored nor delivered. A string may have up to 256 bytes,
   * and a number stands for its digits. On a plain topic, an id is a `TypeError`.
   */
  id?: string | number | undefined;
}

/** Options of `close`. */
export interface CloseOptions {
  /** Ends every iterator. By default they go on waiting, so that GraphQL clients subscribe again elsewhere. */
  endIterators?: boolean | undefined;
}

const CLOSE_OPTION_KEYS = ['endIterators'];

type OneOrMany<T> = T | readonly T[];

/** @internal */
export { INTERNALS } from './subscription/engine-access';

/* oxlint-disable typescript/no-explicit-any -- graphql-redis-subscriptions has `any` in these places */

/** What every engine offers, whatever carries its messages. `Events` maps topics to their payloads. */
export abstract class Engine<Events = any> {
  /** @internal */
  readonly [INTERNALS]: EngineInternals;

  /** @internal */
  constructor(options: PubSubOptions, createTransport: (hub: Hub) => Transport, rules?: EncodingRules) {
    const hub = withoutContext(() => new Hub(options, new PayloadCodec(options, rules), createTransport));
    const isSubclass = Object.getPrototypeOf(new.target) !== Engine;
    this[INTERNALS] = new EngineInternals(
      hub,
      this as CallbackApi,
      INHERITED as CallbackApi,
      isSubclass,
      options.inspect,
    );
  }

  /**
   * Sends a payload to the topic's subscribers on every server, and resolves once the transport has confirmed it,
   * which doesn't mean that a subscriber has received it. A failure rejects and is reported as an event, and is never
   * an unhandled rejection.
   */
  publish<T extends Selector<Events>>(
    topic: TopicOf<Events, T>,
    payload: PayloadOf<Events, T>,
    options?: OptionsOf<Events, PublishOptions>,
  ): Promise<void> {
    return this[INTERNALS].hub.publish(topic, payload, options);
  }

  /** Calls `onMessage` with each payload of the topics that match a pattern. */
  subscribe(
    pattern: string,
    onMessage: (payload: AnyPayload<Events>) => void,
    options: PatternOptionsOf<Events, SubscribeOptions>,
  ): Promise<number>;
  /** Calls `onMessage` with each payload. Resolves an id for `unsubscribe` once the server has confirmed. */
  subscribe<T extends Selector<Events> = any>(
    topic: TopicOf<Events, T>,
    onMessage: (payload: PayloadOf<Events, T>) => void,
    options?: OptionsOf<Events, SubscribeOptions>,
  ): Promise<number>;
  subscribe(topic: unknown, onMessage: (payload: any) => void, options?: unknown): Promise<number> {
    return this[INTERNALS].listen(topic, onMessage, options);
  }

  /** Ends a subscription made by `subscribe`. Throws if there is none of that id. */
  unsubscribe(id: number): void {
    this[INTERNALS].listeners.remove(id);
  }

  /** An iterator over the messages of the topics that match some patterns. */
  asyncIterator<R = AnyPayload<Events>, I extends InitialValue<Events> = never>(
    patterns: OneOrMany<string>,
    options: PatternOptionsOf<Events, IteratorOptions<AnyPayload<Events>, R, I>>,
  ): PubSubAsyncIterator<Yielded<Events, R, I>>;
  /** An iterator over the messages of some topics. It subscribes at its first `next()`, or at `ready()`. */
  asyncIterator<T extends Selector<Events>, R = PayloadOf<Events, T>, I extends InitialValue<Events> = never>(
    topics: OneOrMany<TopicOf<Events, T>>,
    options?: OptionsOf<Events, IteratorOptions<PayloadOf<Events, T>, R, I>>,
  ): PubSubAsyncIterator<Yielded<Events, R, I>>;
  asyncIterator(topics: unknown, options?: unknown): PubSubAsyncIterator<unknown> {
    return this[INTERNALS].iterate(topics, options);
  }

  /** No call matches this overload. It keeps engines assignable to `PubSubEngine`, whose iterator has private members. */
  asyncIterableIterator(topics: never): any;
  /** The same as `asyncIterator`. */
  asyncIterableIterator<R = AnyPayload<Events>, I extends InitialValue<Events> = never>(
    patterns: OneOrMany<string>,
    options: PatternOptionsOf<Events, IteratorOptions<AnyPayload<Events>, R, I>>,
  ): PubSubAsyncIterator<Yielded<Events, R, I>>;
  /** The same as `asyncIterator`, under the name that graphql-subscriptions 3 gives it. */
  asyncIterableIterator<
    T extends Selector<Events> = any,
    R = PayloadOf<Events, T>,
    I extends InitialValue<Events> = never,
  >(
    topics: OneOrMany<TopicOf<Events, T>>,
    options?: OptionsOf<Events, IteratorOptions<PayloadOf<Events, T>, R, I>>,
  ): PubSubAsyncIterator<Yielded<Events, R, I>>;
  asyncIterableIterator(topics: unknown, options?: unknown): PubSubAsyncIterator<unknown> {
    return this[INTERNALS].iterate(topics, options);
  }

  /**
   * The present cursor of some durable topics. Take it, query, then subscribe `after` it, and no change is missed.
   * `options` is for `triggerTransform`.
   */
  position<T extends Selector<Events>>(
    topics: OneOrMany<TopicOf<Events, T>>,
    options?: unknown,
  ): Promise<string> {
    return this[INTERNALS].position(topics, options);
  }

  /**
   * Ends every subscription and socket whose guard holds one of the tags, on every server with the same `prefix`. It
   * is no ban: a later subscription is judged by its `check`. If it rejects, the engine goes on trying.
   */
  revoke(tags: OneOrMany<string>): Promise<void> {
    return this[INTERNALS].guards.revoke(tags);
  }

  /**
   * Lists subscriptions and guarded sockets, running or lately ended, each with what keeps events from it. With the
   * option `inspect` it covers every server, and waits up to 3 seconds for one that doesn't answer.
   */
  inspect(query?: InspectQuery): Promise<Inspection> {
    return this[INTERNALS].inspector.inspect(query);
  }

  /** Counters and gauges, as plain values. */
  stats(): PubSubStats {
    return this[INTERNALS].hub.stats();
  }

  /**
   * Makes a round trip through each feature in use, and says what is wrong and what to do about it. It answers within
   * three seconds, reuses its result for one, and never rejects.
   */
  health(): Promise<PubSubHealth> {
    return this[INTERNALS].hub.health.check();
  }

  /** Sends what was published if it can, and releases every connection and timer. It never rejects, and may be called again. */
  async close(options?: CloseOptions): Promise<'OK'[]> {
    if (isObject(options)) warnOfMisspeltKeys(options, CLOSE_OPTION_KEYS);
    await this[INTERNALS].hub.close(options?.endIterators === true);
    return ['OK', 'OK'];
  }
}

/**
 * A `RedisPubSub`, `MQTTPubSub` or `MemoryPubSub`. Use it as the type of a parameter, so that the same code runs
 * on Redis in production and in memory in its tests.
 */
export interface AnyPubSub<Events = any> extends Engine<Events> {}

/* oxlint-enable typescript/no-explicit-any */

/**
 * The original methods, by which an engine tells whether a subclass overrides them. They are read when the module
 * loads, so that a spy which a test later puts on the prototype counts as an override too.
 */
// oxlint-disable-next-line typescript/unbound-method -- they are only compared
const INHERITED = { subscribe: Engine.prototype.subscribe, unsubscribe: Engine.prototype.unsubscribe };
