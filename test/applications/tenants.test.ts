import { describe, expect, onTestFinished, test } from 'vitest';
import { startCluster } from '../../devkit/redis-cluster';
import { startSentinel } from '../../devkit/redis-sentinel';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { connect, type Server, startServer, type Subscriber } from './tenants';

type Deployment = {
  settings: object;
  nodes: RedisServer[];
  stop(): Promise<void>;
  failover?(): Promise<void>;
};

const TOPOLOGIES: Record<string, () => Promise<Deployment>> = {
  'one Redis': async () => {
    const redis = await startRedis();
    return { settings: { connection: redis.url }, nodes: [redis], stop: redis.stop };
  },
  Sentinel: async () => {
    // On a busy machine, a short limit would start a failover that the test didn't ask for.
    const group = await startSentinel({ downAfter: 10_000 });
    return { ...group, settings: { connection: { name: group.name, sentinels: group.sentinels } } };
  },
  Cluster: async () => {
    const cluster = await startCluster();
    return { ...cluster, settings: { seeds: cluster.seeds } };
  },
};

const TENANTS = ['acme', 'globex'];
const WAIT_MS = 20_000;
let probes = 0;

/** Whether all have the note. It fails at once if any has an error, or has seen or run as another tenant. */
function allHave(subscribers: Subscriber[], isWanted: (text: string) => boolean) {
  for (const { tenant, field, shared, notes, errors } of subscribers) {
    const foreign = notes.filter(({ owner, reader }) => owner !== tenant || reader !== tenant);
    expect([...errors, ...foreign], `${tenant}, ${field}, shared: ${shared}`).toEqual([]);
  }
  return subscribers.every(({ notes }) => notes.some(({ text }) => isWanted(text)));
}

/** Publishes probes until all have had one, because graphql-ws doesn't say when a subscription is in place. */
async function untilListening(writer: Server, subscribers: Subscriber[]) {
  const probe = `probe ${++probes}`;
  async function isHeard() {
    for (const tenant of TENANTS) await writer.addNote(tenant, probe);
    return allHave(subscribers, (text) => text === probe);
  }
  await until(isHeard, 'every subscriber to hear its own tenant', WAIT_MS);
}

/** Waits for the last of the notes, and expects each subscriber to have exactly these, apart from probes. */
async function expectNotes(subscribers: Subscriber[], expected: string[]) {
  const last = expected.at(-1);
  await until(() => allHave(subscribers, (text) => text === last), `the note "${last}"`, WAIT_MS);
  for (const { notes } of subscribers) {
    expect(notes.map(({ text }) => text).filter((text) => !text.startsWith('probe'))).toEqual(expected);
  }
}

/** Causes a fault, and waits until each of the servers has connected again. */
async function reconnect(servers: Partial<Record<'publisher' | 'subscriber', Server>>, fault: () => unknown) {
  const connections = () =>
    Promise.all(
      Object.entries(servers).map(async ([role, server]) => {
        const { events } = await server.status();
        return events.filter((event) => event.type === 'connected' && event.role === role).length;
      }),
    );
  const before = await connections();
  await fault();
  await until(async () => (await connections()).every((n, i) => n > before[i]!), 'a reconnect', WAIT_MS);
}

async function dropConnections(nodes: RedisServer[]) {
  for (const node of nodes) {
    for (const type of ['pubsub', 'normal']) await node.call('CLIENT', 'KILL', 'TYPE', type);
  }
}

describe.each(Object.keys(TOPOLOGIES))('a traced application with two processes on %s', (topology) => {
  test.each(['plain', 'durable'])(
    'keeps two tenants apart on a %s topic, across reconnects',
    async (kind) => {
      const durable = kind === 'durable';
      const redis = await TOPOLOGIES[topology]!();
      onTestFinished(redis.stop);
      const settings = { ...redis.settings, durable };
      const [writer, reader] = await Promise.all([startServer(settings), startServer(settings)]);

      const traces: string[][] = [];
      const written: string[] = [];
      async function write(text: string) {
        // At once, so that both tenants' messages can share a write to Redis and a read from it.
        traces.push(await Promise.all(TENANTS.map((tenant) => writer.addNote(tenant, text))));
        written.push(text);
      }

      // Each process makes its engine inside a request of the first tenant.
      const sockets = [connect(reader, 'acme')];
      await untilListening(writer, sockets[0]!.subscribers);
      sockets.push(connect(reader, 'globex'), connect(reader, 'acme'), connect(reader, 'globex'));
      const subscribers = sockets.flatMap((socket) => socket.subscribers);
      await untilListening(writer, subscribers);
      await write('first');
      await expectNotes(subscribers, written);

      // Four subscribers of each tenant share, two on each field.
      const executions = subscribers
        .filter(({ shared }) => shared)
        .map(({ notes }) => notes.at(-1)!.execution);
      expect([executions.length, new Set(executions).size]).toEqual([8, 4]);

      await reconnect({ subscriber: reader }, async () => {
        await dropConnections(redis.nodes);
        if (durable) await write('while Redis reconnects');
      });
      await untilListening(writer, subscribers);
      await write('after Redis reconnected');
      await expectNotes(subscribers, written);

      if (redis.failover) {
        await reconnect({ publisher: writer, subscriber: reader }, redis.failover);
        await untilListening(writer, subscribers);
        await write('after a failover');
        await expectNotes(subscribers, written);
      }

      // The sockets come back in the other order, and on a durable topic go on from their cursors.
      await Promise.all(sockets.map((socket) => socket.close()));
      written.length = 0;
      if (durable) await write('while the sockets are away');
      const returned = TENANTS.toReversed().flatMap((tenant) => {
        const { notes } = subscribers.find((subscriber) => subscriber.tenant === tenant)!;
        return connect(reader, tenant, notes.at(-1)!.cursor).subscribers;
      });
      await untilListening(writer, returned);
      await write('after the sockets came back');
      await expectNotes(returned, written);

      // Each PUBLISH is in the trace of its mutation. Durable publishes that come together may share one script,
      // which is in the trace of the first.
      const { spans } = await writer.status();
      const publishes = spans.filter(({ command }) => (durable ? /^eval/ : /^publish/).test(command));
      const isTraced = (id: string) => publishes.some(({ traceId }) => traceId === id);
      const untraced = traces.filter((ids) => !(durable ? ids.some(isTraced) : ids.every(isTraced)));
      expect(untraced, 'mutations whose trace has no publish').toEqual([]);

      for (const server of [writer, reader]) {
        const { events } = await server.status();
        expect(events).not.toEqual([]);
        expect(events.filter(({ tenant }) => tenant !== undefined)).toEqual([]);
      }
    },
  );
});
