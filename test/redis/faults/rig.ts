import { inspect } from 'node:util';
import Redis from 'ioredis';
import Redis6 from 'ioredis6';
import { expect, onTestFinished } from 'vitest';
import { destroy, nameOf, nodeRedisClient } from '../../../devkit/node-redis';
import { type RedisServer, startRedis } from '../../../devkit/redis-server';
import { startRelay } from '../../../devkit/relay';
import { until } from '../../../devkit/until';
import { RedisPubSub } from '../../../src';
import { traceCommands, wrapMethods } from '../../support/wrappers';
import { variants } from '../node-redis/variants';

/** Short, yet longer than a busy machine keeps a server waiting. */
export const HEARTBEAT = 200;

/** Pickers for a relay. */
export const subscribers = ({ subscribes }) => subscribes;
export const publishers = ({ subscribes }) => !subscribes;

/** Both major versions, for `describe.each`. */
export const LIBRARIES: [string, any][] = [
  ['ioredis 5', Redis],
  ['ioredis 6', Redis6],
];

/** A client that is disconnected after the test. */
export function owned<T extends { disconnect(): void; on: any }>(client: T): T {
  onTestFinished(() => {
    client.on('error', () => {});
    client.disconnect();
  });
  return client;
}

/** Two clients with the same options. */
export const pairOf = (Client, options: object) => ({
  publisher: owned(new Client({ ...options })),
  subscriber: owned(new Client({ ...options })),
});

/** A client of node-redis that has started to connect, and is ended after the test. */
export function connecting(client) {
  client.on('error', () => {});
  client.connect().catch(() => {});
  // A Sentinel client ends only once its search for the primary has, which a frozen server can hold up.
  onTestFinished(() => void destroy(client).catch(() => {}));
  return client;
}

/** The variants of node-redis that the fault tests run on. */
export const NODE_REDIS = variants({ version: 6, resp: 3 });

/** Each way to give an engine its clients, as a function from ioredis options to the engine's. */
export const CLIENTS: [string, (options: object) => any][] = [
  ['its own clients', (connection) => ({ connection })],
  ['supplied ioredis 5 clients', (options) => pairOf(Redis, options)],
  ['supplied ioredis 6 clients', (options) => pairOf(Redis6, options)],
  ...NODE_REDIS.map((variant): [string, (options: object) => any] => [
    `a client of ${nameOf(variant)}`,
    (options) => ({ publisher: connecting(nodeRedisClient(variant, options)) }),
  ]),
];

const wrappedPair = (Client, wrap, extra?: object) => (options: object) => {
  const { publisher, subscriber } = pairOf(Client, { ...options, ...extra });
  return { publisher: wrap(publisher), subscriber: wrap(subscriber) };
};

/** The same for clients that the engine drives through their public methods. */
export const WRAPPED_CLIENTS: typeof CLIENTS = [
  ['traced ioredis 5 clients', wrappedPair(Redis, traceCommands)],
  ['ioredis 6 clients with wrapped methods', wrappedPair(Redis6, wrapMethods)],
  ['wrappers that pass calls on late', wrappedPair(Redis, (client) => wrapMethods(client, { late: true }))],
  ['enableAutoPipelining', wrappedPair(Redis, (client) => client, { enableAutoPipelining: true })],
];

/** Something that is stopped after the test. */
export async function started<T extends { stop(): Promise<void> }>(starting: Promise<T>): Promise<T> {
  const thing = await starting;
  onTestFinished(() => thing.stop());
  return thing;
}

export const addressOf = ({ host, port }) => ({ host, port });

/** A server for this test. `direct` reaches it, and `relayed` reaches it through `relay`. */
export async function serverAndRelay(args?: string[]) {
  const server = await started(startRedis({ args }));
  const relay = await started(startRelay(server));
  return { server, relay, direct: addressOf(server), relayed: addressOf(relay) };
}

/** An engine that is closed after the test, and the events that it has sent. */
export function watched(options: object) {
  const log: any[] = [];
  const pubsub = new RedisPubSub({ onEvent: (event) => log.push(event), ...options });
  onTestFinished(async () => {
    await pubsub.close({ endIterators: true });
  });
  const events = (type: string, role?: string) =>
    log.filter((event) => event.type === type && (!role || event.role === role));
  const gapsOn = (key: string): string[] => events('gap').flatMap((gap) => gap[key]);
  return {
    pubsub,
    log,
    events,
    errors: () => events('error').map(({ error }) => error),
    /** Every topic and pattern that a gap has named, sorted, and as often as it was named. */
    gaps: () => ({ topics: gapsOn('topics').toSorted(), patterns: gapsOn('patterns').toSorted() }),
    gapOn: (name: string, timeoutMs?: number) =>
      until(() => [...gapsOn('topics'), ...gapsOn('patterns')].includes(name), `a gap on ${name}`, timeoutMs),
    connected: () => until(() => pubsub.stats().connected, 'both connections'),
    /** Waits until both roles have lost their connections. */
    disconnected: () =>
      until(() => new Set(events('disconnected').map(({ role }) => role)).size === 2, 'both to disconnect'),
  };
}

/** Publishes a new message, and waits until the listener has it. */
export async function expectFlow(pubsub, topic: string, listener: { messages: unknown[] }) {
  const message = `flow ${listener.messages.length}`;
  await pubsub.publish(topic, message);
  await until(() => listener.messages.includes(message), `a message on ${topic}`);
}

/** How often the server has run a command. */
export async function callsOf(server: RedisServer, command: string): Promise<number> {
  const stats = await server.call<string>('INFO', 'commandstats');
  return Number(new RegExp(`cmdstat_${command}:calls=(\\d+)`).exec(stats)?.[1] ?? 0);
}

/** Waits for a span of time to pass on the server's side, as counted by the probes of an idle engine. */
export async function heartbeats(server: RedisServer, count: number) {
  const connection = { ...addressOf(server), connectionName: 'clock' };
  const { pubsub, connected } = watched({ connection, heartbeat: HEARTBEAT });
  await connected();
  const socket = (pubsub.getPublisher() as Redis).stream;
  let answers = 0;
  socket.on('data', () => answers++);
  await until(() => answers >= count, `${count} heartbeats`);
  await pubsub.close();
}

/** Asserts that no way of logging `value` shows `secret`. */
export function expectHidden(secret: string, value: unknown) {
  expect(inspect(value, { depth: Infinity, showHidden: true })).not.toContain(secret);
  expect(JSON.stringify(value)).not.toContain(secret);
}
