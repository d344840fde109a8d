// One GraphQL server with `resume` on. The first executes with `createSubscribe`, and the second with `graphql`.
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { buildSchema } from 'graphql';
import { withFilter as stockWithFilter } from 'graphql-subscriptions';
import { WebSocketServer } from 'ws';
import type * as Library from '../../src';
import type * as Execution from '../../src/execution';
import type * as Sockets from '../../src/graphql-ws';
import { type ProcessJob, startEngine } from './engine';
import { type Event, INITIAL_VALUES, type Kind, type KindName, KINDS, SCHEMA, TOPICS } from './workload';

/** What a server sends once it listens. */
export interface ServerReport {
  url: string;
}

const HOST = '127.0.0.1';

const job = JSON.parse(process.argv[2]!) as ProcessJob;
const { cursorOf, where, withFilter } = require(job.library) as typeof Library;
const { createSubscribe } = require(join(job.library, 'execution')) as typeof Execution;
const { useServer } = require(join(job.library, 'graphql-ws')) as typeof Sockets;
const pubsub = startEngine(job);

const loadInitial = async () =>
  Array.from({ length: INITIAL_VALUES }, (_, initial) => ({ initial }) as never);

function subscribeTo({ topics, filter, initial }: Kind): unknown {
  const source = () =>
    pubsub.asyncIterableIterator(
      topics.map((topic) => TOPICS[topic]!),
      {
        filter: filter?.by === 'where' ? where({ group: filter.group }) : undefined,
        initial: initial ? loadInitial : undefined,
      },
    );
  if (!filter || filter.by === 'where') return source();
  const passes = (event?: Event) => event?.group === filter.group;
  return filter.by === 'withFilter' ? withFilter(source, passes)() : stockWithFilter(source, passes)();
}

const schema = buildSchema(SCHEMA);
const field = schema.getSubscriptionType()!.getFields().event!;
field.subscribe = (_, { kind }: { kind: KindName }) => subscribeTo(KINDS[kind]);
field.resolve = (event: Event) => ({ ...event, streamId: cursorOf(event)?.match(/\.(\d+-\d+)-\w+$/)?.[1] });

const wsServer = new WebSocketServer({ host: HOST, port: 0 }, () => {
  process.send!({ url: `ws://${HOST}:${(wsServer.address() as AddressInfo).port}` } satisfies ServerReport);
});
const execution = job.index === 0 ? { subscribe: createSubscribe({ scope: () => 'everyone' }) } : {};
useServer({ schema, resume: true, ...execution }, wsServer);
