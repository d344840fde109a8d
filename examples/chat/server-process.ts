// One server of the fleet. main.ts forks this file and is sent the server's address.
import { RedisPubSub } from 'graphql-redis-pubsub';
import { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';
import { createPresence } from 'graphql-redis-pubsub/presence';
import type { Services } from './context';
import { connectToDatabase } from './database';
import { type ChatEvents, DURABLE, type Profile } from './events';
import { serve } from './server';

const GRACE_MS = 2_000;

const [, , server, carrier, pagePort] = process.argv;
const prefix = 'chat-example:';
const pubsub: Services['pubsub'] =
  carrier === 'mqtt'
    ? new MQTTPubSub<ChatEvents>({
        brokerUrl: process.env.MQTT_URL,
        prefix,
        publishOptions: () => ({ qos: 1 }),
      })
    : new RedisPubSub<ChatEvents>({
        connection: process.env.REDIS_URL,
        prefix,
        durable: DURABLE,
        onEvent(event) {
          if (event.type === 'error') report(event.error.message);
          if (event.type === 'connected') reported = undefined;
        },
      });
const presence = pubsub instanceof MQTTPubSub ? undefined : createPresence<Profile>(pubsub);
const listening = serve(
  { server: server!, pubsub, presence, database: connectToDatabase() },
  Number(pagePort),
);

let reported: string | undefined;

/** Prints a problem once, though it comes again at each attempt to reconnect. */
function report(problem: string) {
  if (problem !== reported) console.error(`Server ${server}: ${problem}`);
  reported = problem;
}

async function stop() {
  setTimeout(() => process.exit(1), GRACE_MS).unref();
  await (await listening).stop();
  await pubsub.close();
}

// The channel to the parent closes however the parent ends, so this process is never left behind.
if (process.connected) process.once('disconnect', () => void stop());
else void stop();
// Ctrl-C reaches every process of the terminal, and the parent decides the order of stopping.
process.on('SIGINT', () => {});

void listening.then(({ url }) => process.connected && process.send?.(url));
