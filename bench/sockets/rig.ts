import { fork } from 'node:child_process';
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import type { GraphQLSchema } from 'graphql';
import type { WebSocket } from 'ws';
import { until } from '../../devkit/until';
import type { Engine, Workload } from '../engines';
import type { Address, Run, Sample } from '../harness/row';
import { type Load, newContext } from '../servers';
import { subscribed } from '../workloads/iterators';
import type { Message } from '../workloads/message';
import { messageSchema } from '../workloads/operation';
import type { Commands } from './clients';

const TOPIC = 'sockets';
const HOST = '127.0.0.1';
const JOIN_TIMEOUT_MS = 25_000;

/** A server in this process, and its clients in another. All clients are in one scope. */
export interface Rig {
  /** The server's ends of the open WebSockets, oldest first. */
  sockets: Set<WebSocket>;
  /** Runs one command at a time in the clients' process. */
  ask<Name extends keyof Commands>(
    name: Name,
    options: Parameters<Commands[Name]>[0],
  ): Promise<Awaited<ReturnType<Commands[Name]>>>;
  /** Resolves once this many subscriptions have been made in all, and are live. */
  live(subscriptions: number): Promise<void>;
}

/** Builds the server's schema, whose subscription fields get their events from `source`. */
type BuildSchema = (source: (topic: string) => AsyncIterable<Message>) => Promise<GraphQLSchema>;

const oneTopic: BuildSchema = (source) => messageSchema(() => source(TOPIC));

type Measure = (rig: Rig, run: Run) => Promise<Sample>;

/** Serves a schema. `stop` is called once the clients' process has ended. */
export type Listen = (
  schema: GraphQLSchema,
) => Promise<{ url: string; sockets: Set<WebSocket>; stop: () => Promise<void> }>;

/** Serves over WebSockets. With `viewer`, a context also holds the user that its client names. */
export function overWebSockets(load: Load, { deflate = false, viewer = false } = {}): Listen {
  return async (schema) => {
    const { WebSocketServer } = await import('ws');
    const { subscribe, useServer } = await load();
    const wsServer = new WebSocketServer({ host: HOST, port: 0, perMessageDeflate: deflate });
    const server = useServer(
      {
        schema,
        subscribe,
        context: ({ connectionParams }) =>
          viewer ? { ...newContext('public'), user: connectionParams?.user } : newContext('public'),
      },
      wsServer,
    );
    await once(wsServer, 'listening');
    return {
      url: `ws://${HOST}:${(wsServer.address() as AddressInfo).port}`,
      sockets: wsServer.clients,
      async stop() {
        await until(() => wsServer.clients.size === 0, 'the sockets to close');
        await server.dispose();
      },
    };
  };
}

/** Starts the process of the clients of the server at `url`. Ask nothing of it before it is `ready`. */
export function startClients(redis: Address, url: string) {
  const child = fork(join(__dirname, 'clients.ts'), [JSON.stringify({ redis, url, topic: TOPIC })]);
  const exited = once(child, 'exit');
  async function reply<T>(): Promise<T> {
    const answer = await Promise.race([once(child, 'message'), exited.then(() => undefined)]);
    if (!answer) throw new Error('the process of the clients ended');
    return (answer[0] as { result: T }).result;
  }
  const ask: Rig['ask'] = (name, options) => {
    child.send({ name, options });
    return reply();
  };
  async function stop(): Promise<void> {
    child.kill('SIGKILL');
    await exited;
  }
  return { ready: reply(), ask, stop };
}

/** A workload that measures on a fresh rig with WebSockets for each sample. */
export function onSockets(load: Load, measure: Measure, buildSchema = oneTopic): Workload {
  return onRig(overWebSockets(load), measure, buildSchema);
}

/** A workload that measures on a fresh rig for each sample. */
export function onRig(listen: Listen, measure: Measure, buildSchema: BuildSchema): Workload {
  return async (engine: Engine, run) => {
    let made = 0;
    const topics = new Set<string>();
    const schema = await buildSchema((topic) => {
      made++;
      topics.add(topic);
      return engine.iterate(topic);
    });
    const { url, sockets, stop } = await listen(schema);
    const clients = startClients(run.servers, url);
    const rig: Rig = {
      sockets,
      ask: clients.ask,
      async live(subscriptions) {
        await until(() => made === subscriptions, `${subscriptions} subscriptions`, JOIN_TIMEOUT_MS);
        for (const topic of topics) await subscribed(engine, topic);
      },
    };
    try {
      await clients.ready;
      return await measure(rig, run);
    } finally {
      await clients.stop();
      await stop();
      await engine.ping();
    }
  };
}
