import type * as ioredis from 'ioredis';
import type { IoredisClient } from './client';

type ClientClass = new (options: ioredis.RedisOptions) => IoredisClient;

/** Makes a client with the `ioredis` module, or with whatever a test has put in that module's place. */
export function createClient(options: ioredis.RedisOptions): IoredisClient {
  // It is loaded only now, because an application that supplies its clients may use another library.
  const Redis = classIn(require('ioredis'));
  if (!Redis) throw new TypeError('The ioredis module exports no class. A mock of it must export one');
  return new Redis(options);
}

/** A mock may be the class itself, or export it under either name, and each loader may add a `default` of its own. */
function classIn(exported: unknown, depth = 0): ClientClass | undefined {
  if (typeof exported === 'function') return exported as ClientClass;
  if (typeof exported !== 'object' || exported === null || depth > 2) return undefined;
  for (const name of ['default', 'Redis']) {
    const found = name in exported ? classIn(Reflect.get(exported, name), depth + 1) : undefined;
    if (found) return found;
  }
  return undefined;
}
