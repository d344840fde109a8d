import { createHook } from 'node:async_hooks';
import { expect, onTestFinished, vi } from 'vitest';
import type { RedisServer } from '../../../devkit/redis-server';
import { until } from '../../../devkit/until';

export const REVOCATIONS = '__durable:1:engine:revocations';
/** Topics that start with `order` are durable. */
export const durable = { topics: ['order*'] };

/** Reads a guarded iterator to its end. `got` holds its values, and `error` what it has ended with. */
export function follow(pubsub, topic: string, guard: object, options?: object) {
  const iterator = pubsub.asyncIterator(topic, options).guard(guard);
  const reader = {
    iterator,
    got: [] as any[],
    error: undefined as any,
    /** Resolves to the code of the error. */
    ended: async () => (await until(() => reader.error, 'the subscription to end')).code,
    /** Waits for a value, and fails at once if the subscription ends instead. */
    async gets(value: unknown) {
      await until(() => reader.got.includes(value) || reader.error, `the value ${String(value)}`);
      expect(reader.error).toBeUndefined();
    },
  };
  void (async () => {
    for await (const value of iterator) reader.got.push(value);
  })().catch((error) => (reader.error = error));
  return reader;
}

/** The same, once it has been admitted. */
export async function admitted(pubsub, topic: string, guard: object, options?: object) {
  const reader = follow(pubsub, topic, guard, options);
  await reader.iterator.ready();
  return reader;
}

/** A subscriber whose check passes until `remove` is called. */
export async function member(pubsub, topic: string, tag: string) {
  let isMember = true;
  const check = vi.fn(() => isMember);
  const remove = () => void (isMember = false);
  return Object.assign(await admitted(pubsub, topic, { tags: tag, check }), { check, remove });
}

/** Publishes until the reader has a new value, since a plain topic loses what is sent during a reconnection. */
export async function expectAlive(pubsub, topic: string, reader) {
  const value = `alive ${reader.got.length}`;
  await until(async () => {
    await pubsub.publish(topic, value);
    return reader.got.includes(value) || reader.error;
  }, `a value on ${topic}`);
  expect(reader.error).toBeUndefined();
}

/** Keeps an engine away from Redis until the function that this resolves is called. */
export async function cutOff({ pubsub }, relay) {
  await until(() => pubsub.stats().connected, 'both connections');
  relay.vanish();
  relay.cut();
  await until(() => !pubsub.stats().connected, 'a connection to be lost');
  return () => {
    relay.heal();
    relay.cut();
  };
}

/** The keys that hold revocations on one server. */
export const keysOn = (server: RedisServer) => server.call<string[]>('KEYS', `*${REVOCATIONS}`);

/** The timers that subscriptions and histories start from now on, for as long as each runs. Unreferenced ones count. */
export function trackTimers() {
  const running = new Set<number>();
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 30;
  const hook = createHook({
    init(id, type) {
      if (type !== 'Timeout') return;
      const caller = /\/src\/(?!util\/)(.*)/.exec(new Error().stack!)?.[1] ?? '';
      if (/^(subscription|durable|redis\/history)\//.test(caller)) running.add(id);
    },
    destroy: (id) => void running.delete(id),
  }).enable();
  onTestFinished(() => {
    hook.disable();
    Error.stackTraceLimit = stackTraceLimit;
  });
  return running;
}
