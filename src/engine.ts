import { withoutContext } from './util/async-context';
import { isObject } from './util/check';
import { type CallbackApi, SubclassSubscription } from './subscription/subclass-subscription';
import { Group } from './subscription/topic-group';
import { Hub, type PubSubStats, toTopic } from './core/hub';
import { ESCORT, type Escort, Listeners } from './subscription/listeners';
import { warn, warnOfMisspeltKeys } from './util/misspelt-keys';
import {
  checkIteratorOptions,
  CORE_OPTION_KEYS,
  type CoreOptions,
  ITERATOR_OPTION_KEYS,
  type IteratorOptions,
  optionsIn,
  type SubscribeOptions,
} from './core/options';
import type { SubscriptionHandle, Sink } from './core/route';
import type { Transport } from './core/transport';
import type { DurableOptions } from './durable/options';
import { CursorSet } from './durable/cursor-set';
import { quote } from './errors';
import type {
  AnyPayload,
  OptionsOf,
  PatternOptionsOf,
  PayloadOf,
  Selector,
  TopicOf,
  Yielded,
} from './event-map';
import { type IteratorHost, type PubSubAsyncIterator, TopicIterator } from './pubsub-async-iterator';
import { Codec, type EncodingRules, SERIALIZER_OPTION_KEYS, type SerializerOptions } from './serializers';

/** The options that every engine takes. */
export interface PubSubOptions extends CoreOptions, SerializerOptions {
  /** Keeps a history of some topics, so that their subscribers get every message once and in order. */
  durable?: DurableOptions | undefined;
}

/** @internal The names in `PubSubOptions`. */
export const ENGINE_OPTION_KEYS = [...CORE_OPTION_KEYS, ...SERIALIZER_OPTION_KEYS, 'durable'];

/** Options of `close`. */
export interface CloseOptions {
  /** Ends every iterator. By default they go on waiting, so that GraphQL clients subscribe again elsewhere. */
  endIterators?: boolean | undefined;
}

type OneOrMany<T> = T | readonly T[];

/** @internal A symbol, because a named field could collide with a subclass's and a `#private` one breaks proxies. */
export const INTERNALS = Symbol('parts');

/* oxlint-disable typescript/no-explicit-any -- graphql-redis-subscriptions has `any` in these places */

/** What every engine offers, whatever carries its messages. `Events` maps topics to their payloads. */
export abstract class Engine<Events = any> {
  /** @internal */
  readonly [INTERNALS]: EngineInternals;

  /** @internal */
  constructor(options: PubSubOptions, connect: (hub: Hub) => Transport, rules?: EncodingRules) {
    const hub = withoutContext(() => new Hub(options, new Codec(options, rules), connect));
    this[INTERNALS] = new EngineInternals(this as CallbackApi, hub);
  }

  /**
   * Sends a payload to the topic's subscribers on every server, and resolves once it is confirmed. A failure
   * rejects and is reported as an event, and is never an unhandled rejection.
   */
  publish<T extends Selector<Events>>(
    topic: TopicOf<Events, T>,
    payload: PayloadOf<Events, T>,
  ): Promise<void> {
    return this[INTERNALS].hub.publish(topic, payload);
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
  asyncIterator<R = AnyPayload<Events>>(
    patterns: OneOrMany<string>,
    options: PatternOptionsOf<Events, IteratorOptions<AnyPayload<Events>, R>>,
  ): PubSubAsyncIterator<Yielded<Events, R>>;
  /** An iterator over the messages of some topics. It subscribes at its first `next()`, or at `ready()`. */
  asyncIterator<T extends Selector<Events>, R = PayloadOf<Events, T>>(
    topics: OneOrMany<TopicOf<Events, T>>,
    options?: OptionsOf<Events, IteratorOptions<PayloadOf<Events, T>, R>>,
  ): PubSubAsyncIterator<Yielded<Events, R>>;
  asyncIterator(topics: unknown, options?: unknown): PubSubAsyncIterator<unknown> {
    return this[INTERNALS].iterate(topics, options);
  }

  /** It matches no call, and keeps engines assignable to `PubSubEngine`, whose iterator has private members. */
  asyncIterableIterator(topics: never): any;
  /** The same as `asyncIterator`. */
  asyncIterableIterator<R = AnyPayload<Events>>(
    patterns: OneOrMany<string>,
    options: PatternOptionsOf<Events, IteratorOptions<AnyPayload<Events>, R>>,
  ): PubSubAsyncIterator<Yielded<Events, R>>;
  /** The same as `asyncIterator`, under the name that graphql-subscriptions 3 gives it. */
  asyncIterableIterator<T extends Selector<Events> = any, R = PayloadOf<Events, T>>(
    topics: OneOrMany<TopicOf<Events, T>>,
    options?: OptionsOf<Events, IteratorOptions<PayloadOf<Events, T>, R>>,
  ): PubSubAsyncIterator<Yielded<Events, R>>;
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

  /** Counters and gauges, as plain values. */
  stats(): PubSubStats {
    return this[INTERNALS].hub.stats();
  }

  /** Sends what was published if it can, and lets go of everything. It never rejects, and may be called again. */
  async close(options?: CloseOptions): Promise<'OK'[]> {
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

const OWN: Record<keyof CallbackApi, unknown> = {
  // oxlint-disable-next-line typescript/unbound-method -- only compared
  subscribe: Engine.prototype.subscribe,
  // oxlint-disable-next-line typescript/unbound-method -- only compared
  unsubscribe: Engine.prototype.unsubscribe,
};

/** @internal An engine's inside. */
export class EngineInternals implements IteratorHost {
  readonly listeners: Listeners;
  /** The keys of subscriptions' options that have been checked for a mistake, so that each is warned of once. */
  private readonly checkedKeys = new Set<string>();

  constructor(
    private readonly api: CallbackApi,
    readonly hub: Hub,
  ) {
    this.listeners = new Listeners(hub);
  }

  listen(topic: unknown, onMessage: (payload: unknown) => void, options: unknown): Promise<number> {
    if (isObject(options)) this.warnOfIgnoredKeys(options);
    return this.listeners.add(topic, onMessage, options);
  }

  iterate(topics: unknown, options: unknown): TopicIterator<unknown> {
    checkIteratorOptions(options);
    if (isObject(options)) warnOfMisspeltKeys(options, ITERATOR_OPTION_KEYS, this.checkedKeys);
    // What a transform or a subclass takes for a trigger is its own affair.
    const read = this.hub.transform || this.overridden ? (trigger: unknown): unknown => trigger : toTopic;
    const triggers = Array.isArray(topics) ? topics.map((topic) => read(topic)) : read(topics);
    return new TopicIterator(this, triggers, options);
  }

  join(triggers: unknown, options: unknown, sink: Sink): SubscriptionHandle {
    const { api, hub, listeners, overridden } = this;
    const list: unknown[] = Array.isArray(triggers) ? triggers : [triggers];
    const { after, filter, map } = optionsIn(options);
    const widens = list.length > 1 && Boolean(filter ?? map);
    const tracker =
      hub.transport.durable || after != null ? new CursorSet(after, list.length, widens) : undefined;
    if (!overridden) {
      if (list.length === 1) return hub.join(list[0], options, sink, tracker);
      return new Group(hub, sink, list, (trigger, group) => hub.join(trigger, options, group, tracker));
    }
    if (!hub.transport.durable) tracker?.add('', false);
    return new Group(hub, sink, list, (trigger, group) => {
      const escort: Escort = { sink: group, tracker: list.length > 1 ? tracker : undefined };
      const escorted = tracker && (options === undefined || isObject(options));
      return new SubclassSubscription(api, listeners, trigger, escorted ? withEscort(options, escort) : options, group);
    });
  }

  async position(triggers: unknown, options: unknown): Promise<string> {
    const { hub } = this;
    const { durable } = hub.transport;
    const topics = [triggers].flat().map((trigger) => hub.resolve(trigger, options));
    const plain = topics.find((topic) => !durable?.covers(topic));
    if (plain === undefined && durable) return durable.position(topics);
    throw new TypeError(
      `position takes durable topics, but durable.topics doesn't cover ${quote(plain ?? '')}`,
    );
  }

  private warnOfIgnoredKeys(options: Record<string, unknown>): void {
    const { checkedKeys } = this;
    warnOfMisspeltKeys(options, ITERATOR_OPTION_KEYS, checkedKeys);
    // A subclass's `subscribe` is handed the options of iterators, and passes them on.
    if (typeof options.filter !== 'function' || this.overridden || checkedKeys.has('filter')) return;
    checkedKeys.add('filter');
    warn(
      'subscribe ignores the option "filter", and calls the listener with every message. Use asyncIterator',
    );
  }

  private get overridden(): boolean {
    return this.api.subscribe !== OWN.subscribe || this.api.unsubscribe !== OWN.unsubscribe;
  }
}

function withEscort(options: object | undefined, escort: Escort): object {
  const prototype = Object.getPrototypeOf(options ?? {}) as object | null;
  return Object.assign(Object.create(prototype) as object, options, { [ESCORT]: escort });
}
