import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { MemoryPubSub } from 'graphql-redis-pubsub';
import { startAedes } from '../../test/support/mqtt-broker';
import { ProgramNotFoundError } from '../../test/support/programs';
import { startRedis } from '../../test/support/redis-server';
import type { ChatEvents } from './schema';
import { serve } from './server';

/** Registers what to undo when the demo ends. */
export type Defer = (cleanUp: () => unknown) => void;

/** What carries the events between the servers. */
export type Carrier = 'redis' | 'mqtt';

/** Starts servers A and B, in one process only if there is no Redis to be had, and resolves their addresses. */
export async function startFleet(carrier: Carrier, defer: Defer): Promise<[string, string]> {
  const url = await (carrier === 'mqtt' ? provideBroker(defer) : provideRedis(defer));
  if (url) return Promise.all([forkServer('A', carrier, url, defer), forkServer('B', carrier, url, defer)]);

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

async function provideBroker(defer: Defer): Promise<string> {
  if (process.env.MQTT_URL) {
    console.log('Using the broker at MQTT_URL');
    return process.env.MQTT_URL;
  }
  const broker = await startAedes();
  defer(() => broker.stop());
  console.log(`Started an embedded MQTT broker at ${broker.url}`);
  return broker.url;
}

async function forkServer(name: string, carrier: Carrier, carrierUrl: string, defer: Defer): Promise<string> {
  const env = { ...process.env, [carrier === 'mqtt' ? 'MQTT_URL' : 'REDIS_URL']: carrierUrl };
  const child = fork(join(__dirname, 'server-process.ts'), [name, carrier], { env });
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
