import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { useServer } from 'graphql-redis-pubsub/graphql-ws';
import { type ClientContext, createHandler } from 'graphql-redis-pubsub/http';
import { WebSocketServer } from 'ws';
import type { Context, Services } from './context';
import { startRelay } from './relay';
import { isOurs } from './same-site';
import { schema } from './schema';

const MAX_REQUEST_BYTES = 16_384;
const PREFLIGHT = { 'access-control-allow-headers': 'content-type', 'access-control-max-age': '600' };

/** A running GraphQL server. */
export interface ChatServer {
  url: string;
  stop(): Promise<void>;
}

/** Serves the chat over both transports on a free loopback port. Of all pages, only the one at `pagePort` may connect. */
export async function serve(services: Services, pagePort: number): Promise<ChatServer> {
  const relay = startRelay(services);
  const options = {
    schema,
    context: (client: ClientContext): Context => ({
      ...services,
      claimedName: nameOf(client),
      wakeRelay: relay.wake,
    }),
    // Only the `subscribe` resolvers read the user. An event gives everyone the same result, so all are in one scope.
    scope: () => 'everyone',
    maxRequestBytes: MAX_REQUEST_BYTES,
  };

  const handler = createHandler(options);
  const http = createServer((request, response) => {
    if (!isOurs(request, pagePort)) return void response.writeHead(403).end();
    // The page is on another port, so it needs CORS.
    const { origin } = request.headers;
    if (origin) response.setHeader('access-control-allow-origin', origin);
    if (request.method === 'OPTIONS') response.writeHead(204, PREFLIGHT).end();
    else handler(request, response);
  });
  const sockets = useServer(
    options,
    new WebSocketServer({
      server: http,
      path: '/graphql',
      verifyClient: ({ req }, done) => done(isOurs(req, pagePort), 403),
    }),
  );

  await once(http.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `ws://127.0.0.1:${(http.address() as AddressInfo).port}/graphql`,
    async stop() {
      relay.stop();
      await Promise.all([sockets.dispose(), handler.dispose()]);
      http.close();
      http.closeAllConnections();
    },
  };
}

/** A WebSocket's client gives its name as it connects, and an event stream's in the URL. */
function nameOf({ connectionParams, extra }: ClientContext): unknown {
  return connectionParams?.name ?? new URLSearchParams(extra.request.url?.split('?')[1]).get('name');
}
