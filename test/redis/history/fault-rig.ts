import { expect } from 'vitest';
import type { RedisServer } from '../../../devkit/redis-server';
import { rejection } from '../../support/messages';
import { addressOf, HEARTBEAT, serverAndRelay, watched } from '../faults/rig';

/** A watched engine on which every topic is durable. */
export function durable({ durable: policy, ...options }: any) {
  const engine = watched({ ...options, durable: { topics: true, ...policy } });
  return {
    ...engine,
    /** The code of each error event, other than those about a connection. */
    codes: () => engine.errors().flatMap(({ code }) => (/^(HISTORY|SUBSCRIBE)_/.test(code) ? [code] : [])),
  };
}

/** The same, connected straight to a server. */
export const durableOn = (server, options: object = {}) =>
  durable({ connection: addressOf(server), ...options });

/** A server with two engines: `far` reaches it through `relay`, and `near` directly. */
export async function nearAndFar(options: object = {}, args?: string[]) {
  const { server, relay } = await serverAndRelay(args);
  const near = durableOn(server, options);
  const far = durableOn(relay, { heartbeat: HEARTBEAT, ...options });
  await Promise.all([near.connected(), far.connected()]);
  return { server, relay, near, far };
}

/** The name of a topic's stream or hash, if it exists. */
export async function keyOf(server: RedisServer, kind: 'log' | 'state', topic: string): Promise<string> {
  return (await server.call('KEYS', `*:${kind}:${topic}`))[0];
}

/** The payloads in a topic's stream. */
export async function storedIn(server: RedisServer, topic: string) {
  const key = await keyOf(server, 'log', topic);
  const entries = key ? await server.call('XRANGE', key, '-', '+') : [];
  return entries.map(([, fields]) => JSON.parse(fields[3]));
}

/** Asserts that an iterator's next answer is `HISTORY_LOST`. */
export async function expectLost(iterator) {
  expect((await rejection(iterator.next())).code).toBe('HISTORY_LOST');
}
