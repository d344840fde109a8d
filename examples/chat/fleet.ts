import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MemoryPubSub } from 'graphql-redis-pubsub';
import { createPresence } from 'graphql-redis-pubsub/presence';
import { startAedes } from '../../devkit/mqtt-broker';
import { ProgramNotFoundError } from '../../devkit/programs';
import { startRedis } from '../../devkit/redis-server';
import { createDatabase, type Database, shareDatabase } from './database';
import { type ChatEvents, DURABLE, type Profile } from './events';
import { serve } from './server';

/** Long enough to see the outage and to send a message into it. */
const REDIS_DOWN_MS = 3_000;

/** Registers what to undo when the demo ends. */
export type Defer = (cleanUp: () => unknown) => void;

/** What carries the events between the servers. */
export type Carrier = 'redis' | 'mqtt';

/** The running servers, and what is between them. */
export interface Fleet {
  carrier: Carrier | 'memory';
  urls: [string, string];
  /** Only a Redis that the demo started is the demo's to restart. */
  restartRedis?: () => Promise<void>;
}

type Provided = Pick<Fleet, 'restartRedis'> & { url: string };

/** Starts servers A and B, in one process only if there is no Redis to be had. */
export async function startFleet(carrier: Carrier, pagePort: number, defer: Defer): Promise<Fleet> {
  const database = createDatabase();
  const provided = await (carrier === 'mqtt' ? provideBroker(defer) : provideRedis(defer));
  if (provided) {
    const start = (name: string) => forkServer(name, carrier, provided.url, database, pagePort, defer);
    return {
      carrier,
      urls: await Promise.all([start('A'), start('B')]),
      restartRedis: provided.restartRedis,
    };
  }

  console.log('Running WITHOUT Redis: both servers are in this one process and share a MemoryPubSub.');
  const pubsub = new MemoryPubSub<ChatEvents>({ durable: DURABLE });
  defer(() => pubsub.close());
  const presence = createPresence<Profile>(pubsub);
  const serveHere = async (name: string) => {
    const server = await serve({ server: name, pubsub, presence, database }, pagePort);
    defer(() => server.stop());
    console.log(`Server ${name} is at ${server.url}`);
    return server.url;
  };
  return { carrier: 'memory', urls: [await serveHere('A'), await serveHere('B')] };
}

async function provideRedis(defer: Defer): Promise<Provided | undefined> {
  if (process.env.REDIS_URL) {
    // The URL may hold a password, so it isn't printed.
    console.log('Using the Redis at REDIS_URL');
    return { url: process.env.REDIS_URL };
  }
  try {
    const redis = await startRedis({ args: ['--appendonly', 'yes'] });
    defer(() => redis.stop());
    console.log(`Started Redis at ${redis.url} (pid ${redis.pid})`);
    return {
      url: redis.url,
      async restartRedis() {
        await redis.shutdown();
        await sleep(REDIS_DOWN_MS);
        await redis.start();
        console.log(`Restarted Redis (pid ${redis.pid})`);
      },
    };
  } catch (error) {
    if (!(error instanceof ProgramNotFoundError)) throw error;
    console.log(`${error.message}\n  - set REDIS_URL to a running server`);
    return undefined;
  }
}

async function provideBroker(defer: Defer): Promise<Provided> {
  if (process.env.MQTT_URL) {
    console.log('Using the broker at MQTT_URL');
    return { url: process.env.MQTT_URL };
  }
  const broker = await startAedes();
  defer(() => broker.stop());
  console.log(`Started an embedded MQTT broker at ${broker.url}`);
  return { url: broker.url };
}

async function forkServer(
  name: string,
  carrier: Carrier,
  carrierUrl: string,
  database: Database,
  pagePort: number,
  defer: Defer,
): Promise<string> {
  const env = { ...process.env, [carrier === 'mqtt' ? 'MQTT_URL' : 'REDIS_URL']: carrierUrl };
  const child = fork(join(__dirname, 'server-process.ts'), [name, carrier, `${pagePort}`], { env });
  shareDatabase(database, child);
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
