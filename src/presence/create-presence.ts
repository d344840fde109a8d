import type { Hub } from '../core/hub';
import type { Engine } from '../engine';
import { accessTo } from '../subscription/engine-access';
import { iterateProduced } from '../subscription/produced-iterator';
import { readIdentity, readOptions, readRoom } from './arguments';
import { memoryStoreOf } from './memory-store';
import { RedisStore } from './redis-store';
import { RoomRegistry } from './room-registry';
import { toMembers } from './roster';
import type { Store } from './store';
import { type Timing, timingFor } from './timing';
import type { Presence, PresenceOptions, PresenceResult } from './types';

/**
 * Tracks who is in which room, across all servers that share the engine's Redis and `prefix`. Make one for each
 * engine. It holds nothing while nobody watches, and closes with the engine. `Data` is the type of a member's `data`.
 */
export function createPresence<Data = unknown>(
  pubsub: Pick<Engine, 'close' | 'stats'>,
  options?: PresenceOptions,
): Presence<Data> {
  const engine = accessTo(pubsub, 'pubsub', 'a RedisPubSub or MemoryPubSub');
  const { hub } = engine;
  const { ttl, linger } = readOptions(options ?? {});
  const timing = timingFor(ttl, hub.limits.heartbeat);
  const rooms = new RoomRegistry(hub, openStore(hub, timing), timing, linger);
  const presence: Presence = {
    watch(room, watchOptions) {
      const name = readRoom(room);
      const identity = readIdentity((watchOptions ??= {}));
      return iterateProduced<PresenceResult>(engine, name, watchOptions, (outlet) =>
        rooms.watch(name, identity, outlet),
      );
    },
    list: async (room) => toMembers(await rooms.list(readRoom(room))),
    count: async (room) => rooms.count(readRoom(room)),
  };
  return presence as Presence<Data>;
}

function openStore(hub: Hub, timing: Timing): Store {
  const { storage } = hub.transport;
  if (storage === 'memory') return memoryStoreOf(hub);
  if (storage) return new RedisStore(hub, storage, timing);
  throw new TypeError(
    'Presence needs a real Redis or a MemoryPubSub. It keeps its rooms with Lua scripts, which neither an MQTT ' +
      'broker nor a mock or custom Redis client can run',
  );
}
