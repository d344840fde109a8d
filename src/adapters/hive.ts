import type { Reporter } from '../core/events';
import type { AnyPubSub, Engine, PublishOptions } from '../engine';
import { closedError } from '../errors';
import { MemoryPubSub } from '../memory-pubsub';
import type { PubSubAsyncIterator } from '../pubsub-async-iterator';
import { accessTo } from '../subscription/engine-access';
import { checkIteratorOptions, type IteratorOptions } from '../subscription/options';
import { aBoolean, anObject, check, checkOptions, type Rule } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { noop, rejected } from '../util/promises';
import { type AnyEngine, type AnyTopics, asEngine, refuseGuardKeys, type TopicsOf } from './engine';

/** Options of `toHive`. */
export interface HiveOptions {
  /**
   * Topics such as `webhook:post:/orders`, which `subscribedTopics` always lists. The gateway accepts a webhook only
   * if its topic is listed, and an instance doesn't know what the others have subscribed to.
   */
  webhookTopics?: readonly string[] | undefined;
  /**
   * Makes `dispose` end the adapter's iterators, as Hive's own engines do. By default they run until their clients
   * leave, because a client that is told that its subscription is complete doesn't subscribe again elsewhere.
   */
  endIterators?: boolean | undefined;
}

/** What Hive Gateway takes as `pubsub`. `Topics` maps topics to their payloads. */
export interface HivePubSub<Topics> {
  /** As the engine's `publish`, except that `undefined` is sent as `null`. */
  publish<Topic extends keyof Topics>(topic: Topic, payload: Topics[Topic]): Promise<void>;
  // With only one signature, a typed adapter wouldn't be assignable to the gateway's option, which takes any topic.
  /** The same with the engine's options, such as an `id`. */
  publish<Topic extends keyof Topics>(
    topic: Topic,
    payload: Topics[Topic],
    options: PublishOptions,
  ): Promise<void>;
  /** The topics that are subscribed to through this adapter, and the `webhookTopics`. */
  subscribedTopics(): (keyof Topics)[];
  /** Returns one of the engine's iterators, so `guard` and `throttle` can follow. */
  subscribe<Topic extends keyof Topics, Result = Topics[Topic]>(
    topic: Topic,
    options?: IteratorOptions<Topics[Topic], Result>,
  ): PubSubAsyncIterator<NoInfer<Result>>;
  /** Calls `listener` with each payload. Once the server has confirmed, it resolves a function that unsubscribes. */
  subscribe<Topic extends keyof Topics>(
    topic: Topic,
    listener: (payload: Topics[Topic]) => void,
  ): Promise<() => void>;
  /** Unsubscribes this adapter's listeners, and makes later calls fail with `CLOSED`. The engine stays open. */
  dispose(): Promise<void>;
  /** The same as `dispose`. The gateway calls it when it shuts down. */
  [Symbol.asyncDispose](): Promise<void>;
}

/**
 * GraphQL Mesh publishes this topic to make the caches and handlers of its own process close their connections. If it
 * crossed to other processes, one that shuts down would break them all.
 */
const LOCAL_TOPIC = 'destroy';

/** Hive falls back on this symbol where the runtime has no `Symbol.asyncDispose`. */
const ASYNC_DISPOSE = (Symbol.asyncDispose as symbol | undefined) ?? Symbol.for('asyncDispose');

const aListOfTopics: Rule = {
  expected: 'an array of strings',
  test: (value) => Array.isArray(value) && value.every((topic) => typeof topic === 'string'),
};
const RULES = { webhookTopics: aListOfTopics, endIterators: aBoolean };
const OPTION_KEYS = Object.keys(RULES);

/** Adapts an engine for use as the `pubsub` of Hive Gateway. */
export function toHive<Events>(
  pubsub: AnyPubSub<Events>,
  options?: HiveOptions,
): HivePubSub<TopicsOf<Events>>;
/** The same for an engine without an event map. */
export function toHive(pubsub: AnyEngine, options?: HiveOptions): HivePubSub<AnyTopics>;
export function toHive(pubsub: AnyEngine, options: HiveOptions = {}): object {
  const engine = asEngine(pubsub);
  check('The options of toHive', options, anObject);
  checkOptions(options, RULES);
  warnOfMisspeltKeys(options, OPTION_KEYS);
  const adapter = new HiveAdapter(engine, options);
  // Mesh takes an object with a method `asyncIterator` for an older interface, so only Hive's methods are exposed.
  return {
    publish: (topic: string, payload: unknown, third?: PublishOptions) =>
      adapter.publish(topic, payload, third),
    subscribedTopics: () => adapter.topics(),
    subscribe: (topic: string, second?: IteratorOptions | HiveListener) =>
      typeof second === 'function' ? adapter.listen(topic, second) : adapter.iterate(topic, second),
    dispose: () => adapter.dispose(),
    [ASYNC_DISPOSE]: () => adapter.dispose(),
  };
}

type HiveListener = (payload: unknown) => unknown;

/** One iterator or listener, from the call of `subscribe` until it ends. */
interface HiveSubscription {
  topic: string;
  /** What `dispose` does to it. */
  end: () => unknown;
}

/** Keeps track of the subscriptions that Hive has made, so that they can be listed and ended without the engine's others. */
class HiveAdapter {
  private readonly subscriptions = new Set<HiveSubscription>();
  /** The gateway lists the topics at every request, so they are counted as they come and go. */
  private readonly countByTopic = new Map<string, number>();
  /** An iterator that is dropped before its first read never ends, as when its resolver throws after making it. */
  private readonly droppedIterators = new FinalizationRegistry<HiveSubscription>((subscription) =>
    this.remove(subscription),
  );
  private readonly reporter: Reporter;
  private localEngine: Engine | undefined = undefined;
  private localPublish: Promise<void> | undefined = undefined;
  private isDisposed = false;
  private hasRefused = false;

  constructor(
    private readonly engine: Engine,
    private readonly options: HiveOptions,
  ) {
    this.reporter = accessTo(engine).hub.reporter;
    for (const topic of options.webhookTopics ?? []) this.countByTopic.set(topic, 1);
  }

  topics(): string[] {
    return [...this.countByTopic.keys()];
  }

  publish(topic: string, payload: unknown, options: PublishOptions | undefined): Promise<void> {
    if (this.isDisposed) return this.refuse();
    const publishing = this.engineFor(topic).publish(topic, payload ?? null, options);
    if (topic === LOCAL_TOPIC) this.localPublish = publishing.catch(noop);
    return publishing;
  }

  iterate(topic: string, options: IteratorOptions | undefined): PubSubAsyncIterator<unknown> {
    if (this.isDisposed) throw closedError();
    checkIteratorOptions(options);
    refuseGuardKeys(options, 'Call guard on the iterator that subscribe returns');
    const subscription: HiveSubscription = { topic, end: noop };
    // It is added first, because a signal that has been aborted ends the iterator as it is made.
    this.add(subscription);
    const onEnd: IteratorOptions['onEnd'] = (reason) => {
      this.remove(subscription);
      return options?.onEnd?.(reason);
    };
    try {
      const iterator = this.engineFor(topic).asyncIterator(topic, { ...options, onEnd });
      const reference = new WeakRef(iterator);
      if (this.options.endIterators) subscription.end = () => reference.deref()?.return();
      this.droppedIterators.register(iterator, subscription);
      return iterator;
    } catch (error) {
      this.remove(subscription);
      throw error;
    }
  }

  listen(topic: string, listener: HiveListener): Promise<() => void> {
    if (this.isDisposed) return this.refuse();
    const engine = this.engineFor(topic);
    let id: number | undefined;
    const end = (): void => {
      if (this.remove(subscription) && id !== undefined) engine.unsubscribe(id);
    };
    const subscription: HiveSubscription = { topic, end };
    const confirmation = engine.subscribe(topic, (payload) =>
      this.subscriptions.has(subscription) ? listener(payload) : undefined,
    );
    this.add(subscription);
    const result = confirmation.then((confirmedId) => {
      id = confirmedId;
      // The adapter was disposed of while there was no id to unsubscribe with.
      if (!this.subscriptions.has(subscription)) engine.unsubscribe(id);
      return end;
    });
    result.catch(end);
    return result;
  }

  async dispose(): Promise<void> {
    this.isDisposed = true;
    // Mesh doesn't wait for its publish of `destroy`, which must be delivered before its listeners are removed.
    if (this.localPublish) await this.localPublish;
    for (const subscription of this.subscriptions) subscription.end();
    await this.localEngine?.close({ endIterators: true });
  }

  private engineFor(topic: string): Engine {
    if (topic !== LOCAL_TOPIC) return this.engine;
    return (this.localEngine ??= new MemoryPubSub({
      onEvent: (event) => event.type === 'error' && this.reporter.error(event.error),
    }));
  }

  /** Like the engine's own failures, this one is reported, and may be ignored without an unhandled rejection. */
  private refuse(): Promise<never> {
    const error = closedError();
    // Only the first is reported, because `onEvent` might answer a report with another call.
    if (!this.hasRefused) {
      this.hasRefused = true;
      this.reporter.error(error);
    }
    return rejected(error);
  }

  private add(subscription: HiveSubscription): void {
    const { topic } = subscription;
    this.subscriptions.add(subscription);
    this.countByTopic.set(topic, (this.countByTopic.get(topic) ?? 0) + 1);
  }

  /** Returns false if it had been removed already. */
  private remove(subscription: HiveSubscription): boolean {
    if (!this.subscriptions.delete(subscription)) return false;
    const { topic } = subscription;
    const count = this.countByTopic.get(topic)! - 1;
    if (count === 0) this.countByTopic.delete(topic);
    else this.countByTopic.set(topic, count);
    return true;
  }
}
