import { RedisPubSub as Incumbent } from 'graphql-redis-subscriptions';
import Redis from 'ioredis';
import { afterAll, afterEach, beforeAll } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { countSubscribed } from '../contract/harnesses';

export const incumbent: any = Incumbent;
export const ours: any = RedisPubSub;

/** Runs a server for the enclosing file, and makes engines of either library on it. */
export function useServer() {
  let server: RedisServer;
  let engines: any[] = [];

  const untilSubscribed = (count: number) =>
    until(async () => (await countSubscribed([server])) === count, `${count} subscriptions on the server`);

  async function reset() {
    // The incumbent rejects a second close().
    await Promise.allSettled(engines.map((engine) => engine.close()));
    engines = [];
    await untilSubscribed(0);
  }

  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server?.stop());
  afterEach(reset);

  return {
    reset,
    untilSubscribed,
    address: () => ({ host: server.host, port: server.port }),
    client: () => new Redis(server.url),
    call: (command: string, ...args) => server.call(command, ...args),
    /** Resolves once both clients are ready, since the incumbent loses a subscription made earlier. */
    async engine(PubSub, options: object = {}) {
      const connection = 'publisher' in options ? undefined : server.url;
      const engine = new PubSub({ connection, onEvent() {}, ...options });
      engines.push(engine);
      const clients = [engine.getPublisher(), engine.getSubscriber()];
      await until(() => clients.every(({ status }) => status === 'ready'), 'both clients');
      return engine;
    },
  };
}
