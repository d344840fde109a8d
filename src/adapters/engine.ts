import { isObject, misuse } from '../core/check';
import type { Engine } from '../engine';

/** The engine without its event map, since the servers' interfaces take any topic. Throws if it is none. */
export function asEngine(pubsub: unknown): Engine {
  if (isObject(pubsub) && typeof pubsub.position === 'function') return pubsub as unknown as Engine;
  throw misuse('pubsub', 'a RedisPubSub, MQTTPubSub or MemoryPubSub', pubsub);
}
