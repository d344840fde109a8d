import { ReadableStream } from 'node:stream/web';
import type { APIRoute } from 'astro';
import { getPubSub } from '../lib/pubsub';

const toEvent = (position?: string) => Buffer.from(`data: ${position}\n\n`);

/** Sends the topic's position as server-sent events: at once, after each change, and after a gap. */
export const GET: APIRoute = ({ request }) => {
  const pubsub = getPubSub();
  const events = pubsub.asyncIterator('board.changed', {
    initial: async () => [toEvent(await pubsub.position('board.changed'))],
    map: (_, { cursor }) => toEvent(cursor),
    onGap: 'initial',
    // A slow reader needs only the newest position.
    maxQueue: 1,
    overflow: 'drop-oldest',
    signal: request.signal,
  });
  return new Response(ReadableStream.from(events) as BodyInit, {
    // `no-transform` keeps compression from holding events back.
    headers: { 'content-type': 'text/event-stream', 'cache-control': 'no-store, no-transform' },
  });
};
