import type { Engine } from '../engine';
import { isObject, misuse } from '../util/check';

/** A `RedisPubSub`, `MQTTPubSub` or `MemoryPubSub`, whatever its event map. */
export type AnyEngine = Pick<Engine, 'close'> & { stats(): object };

/**
 * @internal Returns the engine without its event map, because servers publish to any topic. Throws if it isn't an
 * engine.
 */
export function asEngine(pubsub: unknown): Engine {
  if (isObject(pubsub) && typeof pubsub.position === 'function') return pubsub as unknown as Engine;
  throw misuse('pubsub', 'a RedisPubSub, MQTTPubSub or MemoryPubSub', pubsub);
}
