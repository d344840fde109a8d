import { parse, print, subscribe as stockSubscribe } from 'graphql';
import { useServer as stockUseServer } from 'graphql-ws/use/ws';
import { expect, vi } from 'vitest';
import type { ServerOptions } from 'ws';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { useServer } from '../../src/graphql-ws';
import { connect, listen, type RawClient, schemaOf, TICK } from './rig';

export interface ScenarioContext extends RawClient, Awaited<ReturnType<typeof listen>> {
  pubsub: MemoryPubSub;
  /** Initialises and subscribes, then waits until events would arrive. */
  start(id?: string): Promise<void>;
  publish(...numbers: number[]): Promise<void>;
  called(hook: string, times?: number): Promise<unknown>;
  /** Ends `held`. */
  release(): void;
}

interface Tools {
  /** A promise that is pending until the script calls `release`. */
  held: Promise<void>;
  source(): AsyncIterableIterator<unknown>;
  note(name: string): void;
}

export interface Scenario {
  options?(tools: Tools): Record<string, unknown>;
  /** Leaves out the hooks that only watch. */
  bare?: boolean;
  query?: string;
  keepAlive?: number;
  protocol?: string;
  ws?: ServerOptions;
  script(stage: ScenarioContext): unknown;
  /** The types of the frames that arrive. */
  frames: string;
  /** The server closes with this. Without it the client closes after the script. */
  code?: number;
}

const HOOKS = 'Connect Subscribe Operation Next Error Complete Disconnect Close Ping Pong'.split(' ');

function describeArgument(value): unknown {
  if (typeof value !== 'object' || value === null) return value;
  if (value instanceof Error) return `${value.name}: ${value.message}`;
  if (Array.isArray(value)) return value.map(describeArgument);
  if (Symbol.asyncIterator in value) return 'an iterable';
  if (value.kind === 'Document') return print(value);
  if (value.getQueryType) return 'the schema';
  const plain = value.extra?.socket
    ? {
        ...value,
        subscriptions: Object.keys(value.subscriptions),
        extra: [Object.keys(value.extra), value.extra.socket.protocol, value.extra.request.url],
      }
    : value;
  return Object.fromEntries(
    Object.entries(plain).map(([key, member]) => [
      key,
      typeof member === 'function' ? 'a function' : describeArgument(member),
    ]),
  );
}

async function play(use, shared: boolean, scenario: Scenario) {
  const { query = TICK } = scenario;
  const pubsub = new MemoryPubSub();
  const calls: unknown[][] = [];
  const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
  const warned = vi.spyOn(console, 'warn').mockImplementation(() => {});
  let release!: () => void;
  const held = new Promise<void>((resolve) => (release = resolve));
  let listeners = 0;
  const source = () => {
    listeners++;
    return pubsub.asyncIterator('tick');
  };
  const schema = schemaOf(source);
  const subscribe = shared ? createSubscribe({ scope: () => 'all' }) : stockSubscribe;

  // Data is shared only in a group, so a second subscriber is added. It calls no hook.
  const companion = (await subscribe({ schema, document: parse(query) })) as AsyncGenerator;
  const accompanied = (async () => {
    while (!(await companion.next()).done);
  })();

  const options: Record<string, unknown> = {
    schema,
    subscribe,
    connectionInitWaitTimeout: 0,
    onClose() {},
    ...(scenario.bare ? {} : Object.fromEntries(HOOKS.map((name) => [`on${name}`, () => {}]))),
    ...scenario.options?.({ held, source, note: (name) => calls.push([name]) }),
  };
  for (const [name, hook] of Object.entries(options)) {
    if (typeof hook !== 'function') continue;
    options[name] = (...args) => {
      calls.push([name, ...args.map(describeArgument)]);
      return hook(...args);
    };
  }
  const called = (hook: string, times = 1) =>
    until(() => calls.filter(([name]) => name === hook).length >= times, `${times} of ${hook}`);

  try {
    const server = await listen(options, { use, keepAlive: scenario.keepAlive, ws: scenario.ws });
    const client = await connect(server.url, scenario.protocol);
    await scenario.script({
      ...server,
      ...client,
      pubsub,
      called,
      release,
      async start(id = 'a') {
        if (client.frames.length === 0) await client.init({ token: 't' });
        const before = listeners;
        client.subscribe(id, query);
        await until(() => listeners > before);
      },
      async publish(...numbers) {
        await Promise.all(numbers.map((n) => pubsub.publish('tick', { n, text: `"é\u2028😀\\${n}` })));
      },
    });
    if (scenario.code === undefined) {
      await client.received(scenario.frames.split(' ').length);
      client.socket.close(1000, 'Done');
    }
    const close = await client.closed;
    await called('onClose');
    await companion.return(undefined);
    await accompanied;
    await until(() => pubsub.stats().topics === 0, 'every source to be ended');
    const logs = [logged.mock.calls.length, warned.mock.calls.length];
    return { frames: client.frames, close, calls: [...calls], logs };
  } finally {
    logged.mockRestore();
    warned.mockRestore();
    await pubsub.close();
  }
}

/** Plays a scenario on graphql-ws's server and on ours, and gives what each did. */
export async function playOnBoth(shared: boolean, scenario: Scenario) {
  return {
    stock: await play(stockUseServer, shared, scenario),
    ours: await play(useServer, shared, scenario),
  };
}

/** Plays a scenario on graphql-ws's server and on ours, and expects the same bytes, calls and close. */
export async function compare(shared: boolean, scenario: Scenario) {
  const { stock, ours } = await playOnBoth(shared, scenario);
  expect(stock.frames.map((frame) => JSON.parse(frame).type.replace('connection_', '')).join(' ')).toBe(
    scenario.frames,
  );
  expect(stock.close[0]).toBe(scenario.code ?? 1000);
  expect(ours).toEqual(stock);
}
