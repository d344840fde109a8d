// Publishes the database's outbox, so that a stored message is shown even if Redis was away or its server has died.
// With PostgreSQL, use `createOutbox` from graphql-redis-pubsub/postgres.
import { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';
import type { Services } from './context';

const POLL_MS = 1_000;

/** Every server runs a relay. Each publishes one message at a time, oldest first, so none overtakes another. */
export function startRelay({ server, pubsub, database }: Services) {
  let isRunning = false;
  let isWanted = false;

  async function publishAll() {
    for (let next; (next = await database.nextAnnouncement());) {
      const { id, message } = next;
      // With its id, a message is delivered once, however often it is sent. MQTT has no ids, so the page drops repeats.
      await pubsub.publish(`room.${message.room}`, message, pubsub instanceof MQTTPubSub ? {} : { id });
      await database.deleteAnnouncement(id);
    }
  }

  async function run() {
    isRunning = true;
    while (isWanted) {
      isWanted = false;
      await publishAll().catch((error: Error) =>
        console.error(`Server ${server} will publish again: ${error.message}`),
      );
    }
    isRunning = false;
  }

  /** Publishes what has been stored, without waiting for the next poll. */
  function wake() {
    isWanted = true;
    if (!isRunning) void run();
  }

  const timer = setInterval(wake, POLL_MS);
  return {
    wake,
    stop() {
      clearInterval(timer);
      isWanted = false;
    },
  };
}
