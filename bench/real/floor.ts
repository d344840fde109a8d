// The least that any server can do for the rows that imitate real traffic. It executes nothing and has no limits, so
// its figure is the cost of the sockets' writes on this machine.
import type { Socket } from 'node:net';
import type { GraphQLSchema } from 'graphql';
import type { WebSocketServer } from 'ws';
import type { Load, Server } from '../servers';

/** One subscription: where its frames go, and the text before and after an event's fields. */
interface Reader {
  readonly stream: Socket;
  readonly before: string;
  readonly after: string;
}

/** A server that writes each event's own JSON to the subscribers of its feed. */
export const floor: Load = async () => ({
  subscribe: (await import('graphql')).subscribe,
  useServer: serve as unknown as Server['useServer'],
});

function serve({ schema }: { schema: GraphQLSchema }, wsServer: WebSocketServer) {
  const fields = schema.getSubscriptionType()!.getFields();
  const feeds = new Map<string, Reader[]>();
  wsServer.on('connection', (ws, { socket: stream }) => {
    let user: string | undefined;
    ws.on('message', (data: Buffer) => {
      const { id, type, payload } = JSON.parse(String(data));
      if (type === 'connection_init') {
        user = payload?.user;
        return ws.send('{"type":"connection_ack"}');
      }
      const feed: string = payload.operationName;
      // The rig counts the calls of this resolver. Only the first iterator of a feed is ever read.
      const events = (fields[feed]!.subscribe as () => AsyncIterable<unknown>)();
      if (!feeds.has(feed)) void broadcast(events, feeds.set(feed, []).get(feed)!);
      const before = JSON.stringify({ id, type: 'next', payload: { data: { [feed]: {} } } }).slice(0, -4);
      feeds.get(feed)!.push({ stream, before, after: user ? `,"viewer":"${user}"}}}}` : '}}}}' });
    });
  });
  return { dispose: () => new Promise((resolve) => wsServer.close(resolve)) };
}

/** Every message of these rows is ASCII, and has a length of 16 bits. */
async function broadcast(events: AsyncIterable<unknown>, readers: Reader[]): Promise<void> {
  for await (const event of events) {
    const members = JSON.stringify(event).slice(1, -1);
    for (const { stream, before, after } of readers) {
      const text = before + members + after;
      stream.write(String.fromCharCode(0x81, 126, text.length >> 8, text.length & 0xff) + text, 'latin1');
    }
  }
}
