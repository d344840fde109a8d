import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Context } from './context';
import type { Message } from './events';

/** The page's room, which is durable wherever the engine can keep a history. */
export const PAGE_TOPIC = 'room.page';

/** The most messages kept of it. */
export const HISTORY_LENGTH = 1_000;

/** What a pane is sent. The first has no message, and says that the subscription is live. */
export interface Delivery {
  message?: Message;
  cursor?: string;
  /** True only if the message came out of history. */
  replayed: boolean;
}

/** Follows the page's room from a cursor, or from now, and tells replayed messages from live ones. */
export async function follow({ pubsub, durable, outages }: Context, after?: string | null) {
  const head = durable ? await pubsub.position(PAGE_TOPIC) : undefined;
  const start = after ?? head;
  // Everything up to the head was published before this subscription began.
  let catchingUp = start !== head;
  let outage = outages?.latest;
  let sinceOutage = Infinity;

  return pubsub.asyncIterator(PAGE_TOPIC, {
    after: start,
    initial: (): Delivery[] => [{ cursor: start, replayed: false }],
    async map(message, { cursor }): Promise<Delivery> {
      const missedByClient = catchingUp;
      if (cursor === head) catchingUp = false;

      if (outage !== outages?.latest) [outage, sinceOutage] = [outages?.latest, 0];
      // The `recovered` event, which has the count, comes in the same turn as the first of its messages.
      if (++sinceOutage === 1) await nextTurn();
      const missedByServer = sinceOutage <= (outage?.replayed ?? 0);

      return { message, cursor, replayed: missedByClient || missedByServer };
    },
  });
}
