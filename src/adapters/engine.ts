import type { Engine } from '../engine';
import { isObject, misuse } from '../util/check';

/** A `RedisPubSub`, `MQTTPubSub` or `MemoryPubSub`, whatever its event map. */
export type AnyEngine = Pick<Engine, 'stats' | 'close'>;

/** @internal The engine without its event map, since the servers' interfaces take any topic. Throws if it is none. */
export function asEngine(pubsub: unknown): Engine {
  if (isObject(pubsub) && typeof pubsub.position === 'function') return pubsub as unknown as Engine;
  throw misuse('pubsub', 'a RedisPubSub, MQTTPubSub or MemoryPubSub', pubsub);
}
