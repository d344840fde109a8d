// One GraphQL server for WebSockets and event streams. The first also runs a relay, and the second has a `scope`.
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { assertObjectType, buildSchema } from 'graphql';
import { WebSocketServer } from 'ws';
import type * as Sockets from '../../src/graphql-ws';
import type * as Http from '../../src/http';
import type * as Live from '../../src/live';
import type { OperationRequest } from '../../src/server/options';
import type { ServerReport } from '../resume/server';
import { startApplication } from './application';
import { type Board, type Change, findBoard, type Issue, SCHEMA, topicOf } from './workload';

type Context = { user: string };

const HOST = '127.0.0.1';
/** A board is held for this long after it was read, so that writes land during executions. */
const HOLD_MS = 20;

const { job, pool, pubsub, live, startRelay } = startApplication();
const { useServer } = require(join(job.library, 'graphql-ws')) as typeof Sockets;
const { createHandler } = require(join(job.library, 'http')) as typeof Http;
const { liveTypeDefs } = require(join(job.library, 'live')) as typeof Live;

const schema = buildSchema(SCHEMA + liveTypeDefs);
const { board } = schema.getQueryType()!.getFields();
const { changed } = schema.getSubscriptionType()!.getFields();
const { mine } = assertObjectType(schema.getType('Issue')).getFields();

board!.resolve = async (_, page: Board, _context, info) => {
  live.track(info, `project:${page.project}`);
  return sleep(HOLD_MS, await findBoard(pool, page));
};
mine!.resolve = (issue: Issue, _, { user }: Context) => issue.assignee === user;
changed!.resolve = (change: Change) => change;
changed!.subscribe = (_, { project }: { project: number }, { user }: Context) =>
  pubsub.asyncIterator(topicOf(project)).guard({
    tags: user,
    check: async () => (await pool.query('SELECT FROM removals WHERE member = $1', [user])).rowCount === 0,
  });

const options = {
  schema,
  live,
  context: (_ctx: unknown, _id: string, { extensions }: OperationRequest) => ({ user: extensions?.user }),
  scope: job.index === 1 ? () => 'everyone' : undefined,
};
const server = createServer(createHandler(options)).listen(0, HOST, () => {
  process.send!({ address: `${HOST}:${(server.address() as AddressInfo).port}` } satisfies ServerReport);
});
useServer(options, new WebSocketServer({ server }));
if (job.index === 0) startRelay();
