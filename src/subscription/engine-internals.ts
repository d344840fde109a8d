import { type Hub, toTopic } from '../core/hub';
import { Inspector } from '../core/inspect/inspector';
import type { CoreOptions } from '../core/options';
import type { Sink, SubscriptionHandle } from '../core/sink';
import type { GuardOptions } from '../pubsub-async-iterator';
import { captureContext } from '../util/async-context';
import { quote } from '../util/quote';
import type { EngineAccess } from './engine-access';
import { Guard } from './guard/guard';
import { GuardRegistry } from './guard/guard-registry';
import type { GuardHandle, GuardTarget } from './guard/guard-target';
import { Listeners } from './listeners';
import { OptionChecker } from './option-checker';
import { DEFAULT_SPEC, SubscriptionSpec } from './spec';
import { type CallbackApi, subscribeThroughSubclass } from './subclass-subscription';
import { subscribe } from './subscribe';
import { TopicIterator } from './topic-iterator';

/** The state behind an engine's public methods. It checks their arguments, and makes listeners and iterators. */
export class EngineInternals implements EngineAccess {
  readonly listeners: Listeners;
  readonly guards: GuardRegistry;
  readonly inspector: Inspector;
  private readonly optionChecker: OptionChecker;

  constructor(
    readonly hub: Hub,
    private readonly engine: CallbackApi,
    /** The engine's methods as they are where no subclass has overridden them. */
    private readonly inherited: CallbackApi,
    isSubclass: boolean,
    inspect: CoreOptions['inspect'],
  ) {
    this.optionChecker = new OptionChecker(hub, isSubclass);
    this.listeners = new Listeners(hub);
    this.guards = new GuardRegistry(hub);
    this.inspector = new Inspector(hub, inspect);
  }

  private get overridden(): boolean {
    const { engine, inherited } = this;
    return engine.subscribe !== inherited.subscribe || engine.unsubscribe !== inherited.unsubscribe;
  }

  /** Does the work of `subscribe`. */
  listen(topic: unknown, onMessage: (payload: unknown) => void, options: unknown): Promise<number> {
    try {
      this.optionChecker.checkListener(options, this.overridden);
    } catch (error) {
      return this.hub.rejectCall(error);
    }
    return this.listeners.add(topic, onMessage, options);
  }

  /** Does the work of `asyncIterator`. */
  iterate(topics: unknown, options: unknown): TopicIterator<unknown> {
    const { hub } = this;
    this.optionChecker.checkIterator(options, this.overridden);
    // A transform or a subclass may take any value for a trigger.
    const customTriggers = hub.transform !== undefined || this.overridden;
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
}
