// Subscribes through one client library, cuts the connection twice, and prints all that the application was told.
// The server and the clients are the samples of docs/history.md, which the test compiles into this folder.
import { EventEmitter, once } from 'node:events';
import { WebSocket, WebSocketServer } from 'ws';

const QUERY = 'subscription News { headline }';

/** What Relay's compiler makes of `QUERY`. */
function relayRequest() {
  const selections = [{ kind: 'ScalarField', name: 'headline', alias: null, args: null, storageKey: null }];
  const common = { name: 'News', argumentDefinitions: [], selections };
  return {
    kind: 'Request',
    fragment: { ...common, kind: 'Fragment', type: 'Subscription', abstractKey: null, metadata: null },
    operation: { ...common, kind: 'Operation' },
    params: {
      cacheID: 'News',
      id: null,
      metadata: {},
      name: 'News',
      operationKind: 'subscription',
      text: QUERY,
    },
  };
}

/** Each subscribes as an application does, and passes on every result and error. */
const LIBRARIES = {
  async apollo(tell) {
    const [{ client }, { gql }] = await Promise.all([import('./apollo.js'), import('@apollo/client')]);
    client.subscribe({ query: gql(QUERY) }).subscribe(tell);
  },
  async urql(tell) {
    const { client } = await import('./urql.js');
    client
      .subscription(QUERY, {})
      .subscribe(({ data, error, extensions }) => tell({ data, error, extensions }));
  },
  async relay(tell) {
    const [{ environment }, relay] = await Promise.all([import('./relay.js'), import('relay-runtime')]);
    relay.default.requestSubscription(environment, {
      subscription: relayRequest(),
      variables: {},
      onNext: (data) => tell({ data }),
      onError: (error) => tell({ error: error.message }),
    });
  },
};

const log = [];
const changes = new EventEmitter();
function tell(entry) {
  log.push(entry);
  changes.emit('entry');
}
async function told(count) {
  while (log.length < count) await once(changes, 'entry');
}

/** A connection isn't let in until this resolves, so whatever is published meanwhile has to be replayed. */
let admission = Promise.resolve();
const wsServer = new WebSocketServer({
  host: '127.0.0.1',
  port: 0,
  verifyClient: (_, admit) => void admission.then(() => admit(true)),
});
await once(wsServer, 'listening');

// The samples only declare these.
Object.assign(globalThis, {
  wsServer,
  WebSocket,
  url: `ws://127.0.0.1:${wsServer.address().port}`,
  refetch: (operationName) => tell({ refetch: operationName }),
});
const { pubsub, server } = await import('./server.js');
const { wsClient } = await import('./client.js');

const publish = (...headlines) =>
  Promise.all(headlines.map((headline) => pubsub.publish('news', { headline })));
async function cutAndPublish(...headlines) {
  const closed = [...wsServer.clients].map((socket) => once(socket, 'close'));
  for (const socket of wsServer.clients) socket.terminate();
  admission = Promise.all(closed).then(() => publish(...headlines));
  await admission;
}

await LIBRARIES[process.argv[2]](tell);
await told(1);
await cutAndPublish('missed before any event');
await told(2);
await publish('live');
await told(3);
await cutAndPublish('missed', 'missed too');
await told(4);
await publish('last');
while (log.at(-1).data?.headline !== 'last') await told(log.length + 1);
console.log(JSON.stringify(log));

await wsClient.dispose();
await server.dispose();
await pubsub.close();
// The libraries keep timers of their own.
process.exit();
