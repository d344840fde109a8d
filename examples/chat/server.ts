import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { createSubscribe } from 'graphql-redis-pubsub/execution';
import { useServer } from 'graphql-redis-pubsub/graphql-ws';
import { WebSocketServer } from 'ws';
import { schema, type Context } from './schema';

/** A running GraphQL server. */
export interface ChatServer {
  url: string;
  stop(): Promise<void>;
}

/** Serves the chat over graphql-ws on a free loopback port. */
export async function serve(context: Context): Promise<ChatServer> {
  const http = createServer((_, response) => response.writeHead(426).end('Connect with graphql-ws.\n'));
  // No resolver of a message reads anything about the user, so everyone is in one scope.
  const subscribe = createSubscribe({ scope: () => 'everyone' });
  const sockets = useServer(
    { schema, context, subscribe },
    new WebSocketServer({ server: http, path: '/graphql' }),
  );
  await once(http.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `ws://127.0.0.1:${(http.address() as AddressInfo).port}/graphql`,
    async stop() {
      await sockets.dispose();
      http.close();
      http.closeAllConnections();
    },
  };
}
