import { onTestFinished } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { MemoryPubSub, RedisPubSub } from '../../src';

/** An engine that lasts until the test ends, and the errors that it has reported. */
export function memoryEngine(options = {}) {
  const errors: any[] = [];
  const pubsub = new MemoryPubSub({ onEvent: (e) => e.type === 'error' && errors.push(e.error), ...options });
  onTestFinished(() => pubsub.close().then(() => {}));
  return { pubsub, errors };
}

/** The same on a Redis server of its own. */
export async function redisEngine() {
  const redis = await startRedis();
  const errors: any[] = [];
  const pubsub = new RedisPubSub({
    connection: redis.url,
    onEvent: (e) => e.type === 'error' && errors.push(e.error),
  });
  onTestFinished(() => pubsub.close().then(() => redis.stop()));
  return { pubsub, errors, redis };
}
