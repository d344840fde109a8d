// One GraphQL server. It keeps only counters, so that what grows in its heap is the library's.
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { execute, parse } from 'graphql';
import { WebSocketServer } from 'ws';
import type * as Execution from '../../src/execution';
import type * as Sockets from '../../src/graphql-ws';
import { Random } from '../schedule';
import type { Target } from '../topologies/topology';
import { type Context, createApplication } from './application';
import { serve } from './child';
import { KINDS, OPEN_ROOMS, room } from './workload';

/** What a server is started with. */
export interface ServerJob {
  library: string;
  target: Target;
  seed: string;
}

const HOST = '127.0.0.1';
const POST_EVERY_MS = 25;
const POST = parse(`mutation ($kind: Kind!, $room: Int!, $authorId: Int!) {
  post(kind: $kind, room: $room, authorId: $authorId)
}`);

const { library, target, seed } = JSON.parse(process.argv[2]!) as ServerJob;
const { createSubscribe } = require(join(library, 'execution')) as typeof Execution;
const { useServer } = require(join(library, 'graphql-ws')) as typeof Sockets;
const { schema, pubsub } = createApplication(library, target);
const random = new Random(seed);
const wsServer = new WebSocketServer({ host: HOST, port: 0 });
const listening = once(wsServer, 'listening');
let posting: NodeJS.Timeout | undefined;

useServer(
  {
    schema,
    subscribe: createSubscribe({ scope: ({ tenant }: Context) => tenant, ignoreArguments: ['after'] }),
    context: ({ connectionParams }): Context => ({ tenant: String(connectionParams?.tenant) }),
  },
  wsServer,
);

function post(): void {
  const to = room(random.between(0, OPEN_ROOMS - 1));
  const variableValues = {
    kind: random.pick(KINDS),
    room: to,
    authorId: (to % 1e6) * 4 + random.between(0, 3),
  };
  const contextValue: Context = { tenant: `${to}/0` };
  // A post may fail during a fault. The clients tell whether they flow again after it.
  void execute({ schema, document: POST, variableValues, contextValue });
}

const commands = {
  async listen(): Promise<string> {
    await listening;
    return `ws://${HOST}:${(wsServer.address() as AddressInfo).port}`;
  },
  start: (): void => void (posting = setInterval(post, POST_EVERY_MS)),
  stop: (): void => clearInterval(posting),
  stats: () => ({ ...pubsub.stats(), sockets: wsServer.clients.size }),
  weigh() {
    gc!();
    const { heapUsed, arrayBuffers } = process.memoryUsage();
    return { heap: heapUsed, buffers: arrayBuffers, handles: process.getActiveResourcesInfo().length };
  },
};

export type ServerCommands = typeof commands;

serve(commands);
