import { type Hub, toTopic } from '../core/hub';
import type { Sink, SubscriptionHandle } from '../core/sink';
import type { GuardOptions } from '../pubsub-async-iterator';
import { captureContext } from '../util/async-context';
import { isObject } from '../util/check';
import { warn, warnOfMisspeltKeys } from '../util/misspelt-keys';
import { quote } from '../util/quote';
import { EnginePresenceHost } from './engine-presence-host';
import { Guard } from './guard/guard';
import { GuardRegistry } from './guard/guard-registry';
import type { GuardHandle, GuardTarget } from './guard/guard-target';
import { Listeners } from './listeners';
import { checkIteratorOptions, holdsMisplacedWhere, ITERATOR_OPTION_KEYS } from './options';
import { DEFAULT_SPEC, SubscriptionSpec } from './spec';
import { type CallbackApi, subscribeThroughSubclass } from './subclass-subscription';
import { subscribe } from './subscribe';
import { type IteratorHost, TopicIterator } from './topic-iterator';

/** Keys that look like options of an iterator, and would leave it open to every event. Each has what was meant. */
const MISTAKEN_KEYS = {
  where: '{ filter: where({ ... }) }',
  guard: 'asyncIterator(topic).guard({ ... }), or with Mercurius pass the guard as the third argument',
};

/** The state behind an engine's public methods. It checks their arguments, and makes listeners and iterators. */
export class EngineInternals implements IteratorHost {
  readonly listeners: Listeners;
  readonly guards: GuardRegistry;
  readonly presenceHost: EnginePresenceHost;
  /** The keys of subscriptions' options that have been checked for a mistake, so that each is warned of once. */
  private readonly checkedKeys = new Set<string>();
  private readonly warnedMistakes = new Set<keyof typeof MISTAKEN_KEYS>();

  constructor(
    readonly hub: Hub,
    private readonly engine: CallbackApi,
    /** The engine's methods as they are where no subclass has overridden them. */
    private readonly inherited: CallbackApi,
  ) {
    this.listeners = new Listeners(hub);
    this.guards = new GuardRegistry(hub);
    this.presenceHost = new EnginePresenceHost(this);
  }

  private get overridden(): boolean {
    const { engine, inherited } = this;
    return engine.subscribe !== inherited.subscribe || engine.unsubscribe !== inherited.unsubscribe;
  }

  /** Does the work of `subscribe`. */
  listen(topic: unknown, onMessage: (payload: unknown) => void, options: unknown): Promise<number> {
    if (holdsMisplacedWhere(options))
      return this.hub.rejectCall(
        new TypeError('subscribe takes no filter. Use asyncIterator with the option "filter"'),
      );
    if (isObject(options)) this.warnOfIgnoredKeys(options);
    return this.listeners.add(topic, onMessage, options);
  }

  /** Does the work of `asyncIterator`. */
  iterate(topics: unknown, options: unknown): TopicIterator<unknown> {
    const { hub } = this;
    checkIteratorOptions(options);
    if (isObject(options)) warnOfMisspeltKeys(options, ITERATOR_OPTION_KEYS, this.checkedKeys);
    // A transform or a subclass may take any value for a trigger.
    const customTriggers = hub.transform !== undefined || this.overridden;
    if (isObject(options)) {
      this.warnOfMistakenKey(options, 'guard');
      // `where` is a likely name for what a transform or a subclass reads.
      if (!customTriggers) this.warnOfMistakenKey(options, 'where');
    }
    const read = customTriggers ? (trigger: unknown): unknown => trigger : toTopic;
    const triggers = Array.isArray(topics) ? topics.map((topic) => read(topic)) : read(topics);
    const hasOwnCode = options !== undefined || customTriggers || hub.transport.join !== undefined;
    return new TopicIterator(
      this,
      triggers,
      hasOwnCode ? new SubscriptionSpec(options, captureContext()) : DEFAULT_SPEC,
    );
  }

  /** Called by an iterator when it starts. */
  subscribe(triggers: readonly unknown[], spec: SubscriptionSpec, sink: Sink): SubscriptionHandle {
    return this.overridden
      ? subscribeThroughSubclass(this.engine, this.listeners, triggers, spec, sink)
      : subscribe(this.hub, triggers, spec, sink);
  }

  /** Makes the guard of an iterator or a socket. */
  createGuard(options: GuardOptions, target: GuardTarget): GuardHandle {
    return new Guard(this.guards, options, target);
  }

  /** Does the work of `position`. */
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

  private warnOfMistakenKey(options: Record<string, unknown>, key: keyof typeof MISTAKEN_KEYS): void {
    if (options[key] === undefined || this.warnedMistakes.has(key)) return;
    this.warnedMistakes.add(key);
    warn(`the engine ignores the option ${quote(key)}. Write ${MISTAKEN_KEYS[key]}`);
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
}
