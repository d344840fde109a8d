// Watches a live query through one client library while its rows change, and fails unless the screen follows. The server
// and the libraries' setup are the docs' samples, which the test compiles into this folder. It prints what travelled.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { withResume } from 'graphql-redis-pubsub/client';
import { createClient as createSseClient } from 'graphql-sse';
import { createClient } from 'graphql-ws';
import { WebSocket, WebSocketServer } from 'ws';

const [library, transport, wrapping] = process.argv.slice(2);
const QUERY = 'query Board @live { issues(project: "web") { id title } }';

/** What Relay's compiler makes of `QUERY`. */
function relayRequest() {
  const scalar = (name) => ({ kind: 'ScalarField', name, alias: null, args: null, storageKey: null });
  const issues = {
    kind: 'LinkedField',
    name: 'issues',
    alias: null,
    args: [{ kind: 'Literal', name: 'project', value: 'web' }],
    storageKey: 'issues(project:"web")',
    concreteType: 'Issue',
    plural: true,
    selections: [scalar('id'), scalar('title')],
  };
  const common = { name: 'Board', argumentDefinitions: [], selections: [issues] };
  return {
    kind: 'Request',
    fragment: { ...common, kind: 'Fragment', type: 'Query', abstractKey: null, metadata: null },
    operation: { ...common, kind: 'Operation' },
    params: { cacheID: 'Board', id: null, metadata: {}, name: 'Board', operationKind: 'query', text: QUERY },
  };
}

/** Each shows the board as a component does, and returns its subscription. */
const LIBRARIES = {
  async apollo(show) {
    const { watchBoard } = await import('./apollo.js');
    return watchBoard().subscribe(({ data, error }) => show(data, error));
  },
  async urql(show) {
    const { client } = await import('./urql.js');
    return client.query(QUERY, {}).subscribe(({ data, error }) => show(data, error));
  },
  async EventSource(show) {
    const source = new EventSource(`http://${address}/?query=${encodeURIComponent(QUERY)}`);
    source.addEventListener('next', (event) => {
      const { data, errors } = JSON.parse(event.data);
      show(data, errors);
    });
    return { unsubscribe: () => source.close() };
  },
  async relay(show) {
    const [{ environment }, relay] = await Promise.all([import('./relay.js'), import('relay-runtime')]);
    // Relay has no error for a field. It shows `null`.
    const next = (data) => show(data, data.issues === null);
    return relay.default.fetchQuery(environment, relayRequest(), {}).subscribe({ next });
  },
};

let rows = Array.from({ length: 20 }, (_, id) => ({
  id: String(id),
  title: `The export of report ${id} is slow`,
}));
let isFailing = false;
const http = createServer((request, response) => handler(request, response)).listen(0, '127.0.0.1');
const wsServer = new WebSocketServer({
  server: http,
  perMessageDeflate: { serverNoContextTakeover: true, threshold: 0 },
});
await once(http, 'listening');
const address = `127.0.0.1:${http.address().port}`;
const sockets = new Set();
http.on('connection', (socket) => sockets.add(socket));

let wire = '';
class Socket extends WebSocket {
  constructor(url, protocol) {
    super(url, protocol);
    this.on('message', (data) => (wire += Buffer.concat([data].flat()).toString()));
  }
}
async function fetchFn(url, init) {
  const response = await fetch(url, init);
  const transform = (chunk, controller) => (
    (wire += Buffer.from(chunk).toString()),
    controller.enqueue(chunk)
  );
  return new Response(response.body.pipeThrough(new TransformStream({ transform })), response);
}
const retry = () => sleep(10);
const plain =
  transport === 'SSE'
    ? createSseClient({ url: `http://${address}`, fetchFn, retry })
    : createClient({ url: `ws://${address}`, webSocketImpl: Socket, retryWait: retry });
const gaps = [];

// The samples only declare these.
Object.assign(globalThis, {
  wsServer,
  WebSocket,
  stream: wrapping === 'withResume' ? withResume(plain, { onGap: (_, reason) => gaps.push(reason) }) : plain,
  findIssues: async () => (isFailing ? Promise.reject(new Error('The database is away')) : rows),
});
const { live, server, handler } = await import('./server.js');

async function until(condition, describe) {
  for (const deadline = Date.now() + 30_000; !condition(); await sleep(5))
    if (Date.now() > deadline) throw new Error(describe());
}
async function mount() {
  const screen = {};
  screen.subscription = await LIBRARIES[library]((data, error) => {
    screen.shows = error ? 'an error' : data?.issues?.map(({ id, title }) => ({ id, title }));
  });
  return screen;
}
async function change(step, newRows, tag = 'project:web') {
  rows = newRows;
  await live.invalidate(tag);
  await until(
    () => screens.every(({ shows }) => isDeepStrictEqual(shows, isFailing ? 'an error' : rows)),
    () => `After ${step}, the screens are ${JSON.stringify(screens.map(({ shows }) => shows))}`,
  );
}

let screens = [await mount()];
await change('the start', rows);
await change('a row has changed', rows.with(7, { id: '7', title: 'Changed 😀' }), 'Issue:7');
await change('a row has entered', [{ id: 'new', title: 'New' }, ...rows]);
await change('a row has moved', [...rows.slice(1), rows[0]]);
await change('a row has left', rows.toSpliced(3, 1));
const patches = wire.split('"edits"').length - 1;

isFailing = true;
await change('a failure', rows);
isFailing = false;
await change('the recovery', rows);

for (const socket of sockets) socket.destroy();
await change('a cut', rows.slice(1));
await change('a change that follows the cut', rows.slice(1));

screens.push(await mount());
await change('a second component has mounted', rows.slice(1));
for (const screen of screens) screen.subscription.unsubscribe();
await until(
  () => server.stats().operations + handler.stats().operations === 0,
  () => 'The query outlives its components',
);
screens = [await mount()];
await change('mounting again', rows);
await change('a change that follows that', rows.slice(1));

console.log(JSON.stringify({ patches, gaps }));
// The libraries keep timers of their own.
process.exit();
