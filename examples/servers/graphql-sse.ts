import { once } from 'node:events';
import { createServer } from 'node:http';
import { createSubscribe, withGuardErrors } from 'graphql-redis-pubsub/execution';
import { createHandler } from 'graphql-sse/lib/use/http';
import { host, port, running, scope } from './chat.js';
import { schema } from './schema.js';

const handle = createHandler({ schema, subscribe: withGuardErrors(createSubscribe({ scope })) });

const server = createServer((request, response) => {
  handle(request, response).catch((error: unknown) => {
    // The handler also rejects when a client leaves before the first write.
    if (!response.destroyed) console.error(error);
    response.destroy();
  });
});

await once(server.listen(port, host), 'listening');
// An event stream never ends by itself. One that is cut makes its client subscribe again.
running(async () => server.close().closeAllConnections());
