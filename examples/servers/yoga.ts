import { once } from 'node:events';
import { createServer } from 'node:http';
import { useGuardErrors, useSharedExecution } from 'graphql-redis-pubsub/execution';
import { createYoga } from 'graphql-yoga';
import { host, port, running, scope } from './chat.js';
import { schema } from './schema.js';

const yoga = createYoga({ schema, plugins: [useSharedExecution({ scope }), useGuardErrors()] });
const server = createServer((request, response) => void yoga(request, response));

await once(server.listen(port, host), 'listening');
running(async () => {
  // An event stream never ends by itself. One that is cut makes its client subscribe again.
  server.close().closeAllConnections();
  await yoga.dispose();
});
