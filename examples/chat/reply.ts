// A long reply that is streamed word by word, as a language model's is. Its topic is durable, so that a reader on any
// server can start from the first word at any time.
import { randomUUID } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { GraphQLError } from 'graphql';
import { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';
import { membersOnly, requireMember } from './access';
import type { Context } from './context';
import type { Message } from './events';
import { STORY } from './story';

/** The message that asks for a reply. */
export const REPLY_COMMAND = '/story';

const WORD_MS = 80;
const MAX_WRITING = 10;

/** A reply that is silent for this long has lost its server. A restart of the demo's Redis takes less. */
const IDLE_MS = 8_000;

let writing = 0;

/** Calls `store` with the id of a reply, and writes that reply in the background once its message is stored. */
export function storeWithReply(store: (replyId: string) => Promise<Message | null>, { pubsub }: Context) {
  if (pubsub instanceof MQTTPubSub) throw new GraphQLError('A reply needs history, which MQTT does not have');
  if (writing >= MAX_WRITING) throw new GraphQLError(`This server writes ${MAX_WRITING} replies at a time`);
  const id = randomUUID();
  writing++;
  const stored = store(id);
  void stored
    // A message that is sent again keeps the reply that it has.
    .then((message) => (message?.replyId === id ? write(id, pubsub) : undefined))
    // The reply then lacks its last part, which its readers learn from `idle`.
    .catch((error: Error) => console.error(`A reply was cut short: ${error.message}`))
    .finally(() => writing--);
  return stored;
}

async function write(id: string, pubsub: Context['pubsub']): Promise<void> {
  // From the start, so that a request to stop counts even if it comes before this subscription is confirmed.
  const stops = pubsub.asyncIterator(`stop.${id}`, { after: 'start' });
  const stopped = stops.next().then(
    ({ value }) => value && `Stopped by ${value.user}.`,
    // A reply that nobody could stop doesn't go on.
    () => 'Cut short: its server could not listen for a stop.',
  );
  try {
    let ending: string | undefined;
    for (const text of STORY.split(/(?= )/)) {
      ending = await Promise.race([stopped, sleep(WORD_MS, undefined)]);
      if (ending) break;
      await pubsub.publish(`reply.${id}`, { text });
    }
    await pubsub.publish(`reply.${id}`, { text: '', ending: ending ?? 'Finished.' });
  } finally {
    await stops.return();
  }
}

/** Yields a reply from its first part to its last. If it can't, it ends with an error. */
export async function followReply(room: string, id: string, context: Context) {
  await requireReply(room, id, context);
  return context.pubsub
    .asyncIterator(`reply.${id}`, { after: 'start' })
    .until((part) => Boolean(part.ending), { idle: IDLE_MS })
    .guard(membersOnly(room, context));
}

/** Tells the server that writes a reply to stop, whichever that is. */
export async function stopReply(room: string, id: string, context: Context): Promise<void> {
  const user = await requireReply(room, id, context);
  await context.pubsub.publish(`stop.${id}`, { user });
}

/** A reply is for the members of the room in which it was asked for. This gives the user. */
async function requireReply(room: string, id: string, context: Context): Promise<string> {
  const user = await requireMember(room, context);
  if ((await context.database.recent(room)).some(({ replyId }) => replyId === id)) return user;
  throw new GraphQLError('This room has no such reply');
}
