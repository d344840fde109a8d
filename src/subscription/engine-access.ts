import type { Hub } from '../core/hub';
import type { Sink, SubscriptionHandle } from '../core/sink';
import type { GuardOptions } from '../pubsub-async-iterator';
import { isObject, misuse } from '../util/check';
import type { GuardHandle, GuardTarget } from './guard/guard-target';
import type { SubscriptionSpec } from './spec';

/**
 * The key of an engine's state. A named field could collide with a subclass's, and a `#private` one breaks proxies.
 * It is in the global symbol registry, so that one installed copy of this package can use the engine of another.
 * Raise its number in any release that changes `EngineAccess` or `Hub`.
 */
export const INTERNALS: unique symbol = Symbol.for('graphql-redis-pubsub/internals/2');

/** What iterators and the subpaths may use of an engine, beyond its public methods. */
export interface EngineAccess {
  readonly hub: Hub;
  /** Throws a `TypeError` if the options are wrong. The check will run in the caller's async context. */
  createGuard(options: GuardOptions, target: GuardTarget): GuardHandle;
  subscribe(triggers: readonly unknown[], spec: SubscriptionSpec, sink: Sink): SubscriptionHandle;
}

/** The one way into an engine for the subpaths. It throws a `TypeError` about `name` if the value is no engine. */
export function accessTo(
  pubsub: unknown,
  name = 'pubsub',
  engines = 'a RedisPubSub, MQTTPubSub or MemoryPubSub',
): EngineAccess {
  if (isObject(pubsub) && isObject(pubsub[INTERNALS])) return pubsub[INTERNALS] as unknown as EngineAccess;
  throw misuse(name, `${engines} of this version of the package`, pubsub);
}
