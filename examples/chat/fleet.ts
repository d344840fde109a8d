import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { MemoryPubSub } from 'graphql-redis-pubsub';
import { ProgramNotFoundError } from '../../test/support/programs';
import { startRedis } from '../../test/support/redis-server';
import type { ChatEvents } from './schema';
import { serve } from './server';

/** Registers what to undo when the demo ends. */
export type Defer = (cleanUp: () => unknown) => void;

/** Starts servers A and B, on Redis if there is one to be had, and resolves their addresses. */
export async function startFleet(defer: Defer): Promise<[string, string]> {
  const redisUrl = await provideRedis(defer);
  if (redisUrl) return Promise.all([forkServer('A', redisUrl, defer), forkServer('B', redisUrl, defer)]);

  console.log('Running WITHOUT Redis: both servers are in this one process and share a MemoryPubSub.');
  const pubsub = new MemoryPubSub<ChatEvents>();
  defer(() => pubsub.close());
  const serveHere = async (name: string) => {
    const server = await serve({ server: name, pubsub });
    defer(() => server.stop());
    console.log(`Server ${name} is at ${server.url}`);
    return server.url;
  };
  return [await serveHere('A'), await serveHere('B')];
}

async function provideRedis(defer: Defer): Promise<string | undefined> {
  if (process.env.REDIS_URL) {
    // The URL may hold a password, so it isn't printed.
    console.log('Using the Redis at REDIS_URL');
    return process.env.REDIS_URL;
  }
  try {
    const redis = await startRedis();
    defer(() => redis.stop());
    console.log(`Started Redis at ${redis.url} (pid ${redis.pid})`);
    return redis.url;
  } catch (error) {
    if (!(error instanceof ProgramNotFoundError)) throw error;
    console.log(`${error.message}\n  - set REDIS_URL to a running server`);
    return undefined;
  }
}

async function forkServer(name: string, redisUrl: string, defer: Defer): Promise<string> {
  const env = { ...process.env, REDIS_URL: redisUrl };
  const child = fork(join(__dirname, 'server-process.ts'), [name], { env });
  const exited = once(child, 'exit');
  defer(() => {
    if (child.connected) child.disconnect();
    return exited;
  });
  const [url] = await Promise.race([
    once(child, 'message'),
    exited.then(() => Promise.reject(new Error(`Server ${name} ended as it started`))),
  ]);
  console.log(`Server ${name} is at ${url} (pid ${child.pid})`);
  return url;
}
