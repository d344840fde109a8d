import { afterAll, afterEach, beforeAll, beforeEach } from 'vitest';
import { destroy } from '../../devkit/node-redis';
import { until } from '../../devkit/until';

/** What a transport can do. The suite leaves out the tests that need what is absent. */
export interface Capabilities {
  /** An engine receives what another engine publishes. */
  shared: boolean;
  /** What matches the rest of a topic after a `/`. Absent where there are no patterns. */
  wildcard?: string;
  /** Patterns are Redis globs. */
  globs?: boolean;
  /** Engines take `publisher` and `subscriber`, and `Server.client` makes them. */
  clients?: boolean;
  /** Those clients are node-redis's, and not ioredis's. */
  nodeRedis?: boolean;
  /** Engines take the `durable` option. */
  durable?: boolean;
  /** Without a serializer, a Buffer is sent as JSON like any other object, and not as its bytes. */
  buffersAsJson?: boolean;
  /** Whether a string can be a topic. By default every string can. */
  allowsTopic?(topic: string): boolean;
}

/** A running server, and the ways to reach it. */
export interface Server {
  /** An engine on this server. `options` win over the harness's own. */
  engine(options: object): any;
  /** A new client of this server, which the suite disconnects. */
  client?(options?: object): any;
  /** Publishes as a foreign program would. Without it, an engine publishes the bytes itself. */
  publish?(channel: string, body: string | Buffer): Promise<unknown>;
  /** How many channels and patterns the server holds. Without it, the engines' own count is used. */
  subscribed?(): Promise<number>;
  /** Ends what `engine` made for one test and the engines leave open. */
  reset?(): Promise<unknown>;
  stop(): Promise<unknown>;
}

/** One engine on one topology. */
export interface Harness {
  name: string;
  can: Capabilities;
  start(): Promise<Server>;
}

/** What a test gets: engines that are closed after it, and topics that no other test uses. */
export type Rig = ReturnType<typeof useHarness>;

/** Runs the harness's server for the enclosing suite. */
export function useHarness(harness: Harness) {
  let server: Server;
  let engines: any[] = [];
  let clients: any[] = [];
  let events: any[] = [];
  let serial = 0;

  const subscribed = async () =>
    server.subscribed?.() ?? engines.reduce((sum, engine) => sum + engine.stats().topics, 0);
  const untilSubscribed = (count: number) =>
    until(async () => (await subscribed()) === count, `${count} subscriptions on the server`);

  async function reset() {
    await Promise.all(engines.map((engine) => engine.close({ endIterators: true })));
    try {
      // This is checked while the clients are still connected, so every test also proves that close() unsubscribes.
      await untilSubscribed(0);
    } finally {
      for (const client of clients) await (harness.can.nodeRedis ? destroy(client) : client.disconnect());
      await server.reset?.();
      engines = [];
      clients = [];
      events = [];
      serial++;
    }
  }

  beforeAll(async () => {
    server = await harness.start();
  }, 120_000);
  afterAll(() => server?.stop());
  beforeEach(() => {
    serial++;
  });
  afterEach(reset);

  return {
    can: harness.can,
    subscribed,
    untilSubscribed,
    reset,
    /** A topic that is unique to the test, because a Cluster may still be passing on the last test's messages. */
    topic: (name = 'topic') => `t${serial}/${name}`,
    /** Matches every `topic(name + '/…')`. */
    pattern: (name: string) => `t${serial}/${name}/${harness.can.wildcard}`,
    engine(options: object = {}) {
      const log = events;
      const engine = server.engine({ onEvent: (event) => log.push(event), ...options });
      engines.push(engine);
      return engine;
    },
    client(options?: object) {
      const client = server.client!(options);
      clients.push(client);
      return client;
    },
    /** The events of one type that this test's engines have sent. */
    events: (type: string) => events.filter((event) => event.type === type),
    /** Sends `body` as it is to the subscribers of `engine`. */
    raw: (engine, channel: string, body: string | Buffer) =>
      server.publish?.(channel, body) ?? engine.publish(channel, Buffer.from(body)),
  };
}
