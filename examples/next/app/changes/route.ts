import { ReadableStream } from 'node:stream/web';
import { getPubSub } from '../../lib/redis';

const toEvent = (position?: string) => Buffer.from(`data: ${position}\n\n`);

/** Sends the topic's position as server-sent events: at once, after each change, and after a gap. */
export function GET(request: Request) {
  const pubsub = getPubSub();
  const events = pubsub.asyncIterator('catalog.changed', {
    initial: async () => [toEvent(await pubsub.position('catalog.changed'))],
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
}
