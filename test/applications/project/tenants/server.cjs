// Takes mutations by POST and subscriptions by WebSocket. The path names the tenant. A GET gives the status.
const { createServer } = require('node:http');
const { text } = require('node:stream/consumers');
const { graphql, subscribe } = require('graphql');
const { createSubscribe } = require('graphql-redis-pubsub/execution');
const { useServer } = require('graphql-redis-pubsub/graphql-ws');
const { WebSocketServer } = require('ws');
const { events, tenant } = require('./pubsub.cjs');
const { schema } = require('./schema.cjs');
const { redisSpans } = require('./tracing.cjs');

const tenantOf = (request) => request.url.slice(1);

const server = createServer(async (request, response) => {
  if (request.method === 'GET') return response.end(JSON.stringify({ events, spans: redisSpans() }));
  const source = await text(request);
  response.end(JSON.stringify(await tenant.run(tenantOf(request), () => graphql({ schema, source }))));
});

const sockets = new WebSocketServer({ server });
sockets.on('connection', (socket, request) => {
  const emit = socket.emit.bind(socket);
  socket.emit = (...args) => tenant.run(tenantOf(request), emit, ...args);
});

const subscribeShared = createSubscribe({ scope: () => tenant.getStore(), ignoreArguments: ['after'] });
useServer(
  { schema, subscribe: (args) => (args.operationName === 'Shared' ? subscribeShared : subscribe)(args) },
  sockets,
);

server.listen(0, '127.0.0.1', () => console.log(`Listening on ${server.address().port}.`));
