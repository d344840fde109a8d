import { getEventListeners } from 'node:events';
import { mapAsyncIterator } from '@envelop/core';
import { GraphQLError, subscribe } from 'graphql';
import { useExecutionCancellation } from 'graphql-yoga';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../../../devkit/until';
import { byTenant, latch, nothingSubscribed, PLUGIN_HOSTS, start, tick } from './rig';

const BROKEN = 'subscription { tick { n broken } }';
const PLACES = ['before', 'after'];

const onNext = (hook) => ({ onSubscribe: () => ({ onSubscribeResult: () => ({ onNext: hook }) }) });
const wrapping = (wrapper) => ({
  onSubscribe: ({ subscribeFn, setSubscribeFn }) => setSubscribeFn((args) => wrapper(subscribeFn, args)),
});

describe.each(PLUGIN_HOSTS)('%s', (host) => {
  test.each(PLACES)('calls each hook of a plugin listed %s ours once for each subscriber', async (place) => {
    const calls = { a1: [], a2: [] };
    const plugin = {
      onSubscribe({ args }) {
        const note = (name) => void calls[args.contextValue.user].push(name);
        const stream = { onNext: () => note('next'), onEnd: () => note('end') };
        note('subscribe');
        return { onSubscribeResult: () => (note('result'), stream) };
      },
    };
    const rig = await start(host, { sharing: byTenant, [place]: [plugin] });
    const clients = await rig.join(['a1', 'a2']);
    for (const n of [1, 2]) await rig.publish(n, clients);
    for (const client of clients) await client.leave();
    await nothingSubscribed(rig);
    const expected = ['subscribe', 'result', 'next', 'next', 'end'];
    await expect.poll(() => calls, { timeout: 10_000 }).toEqual({ a1: expected, a2: expected });
    expect(rig.executed).toHaveLength(2);
  });

  test.each(PLACES)('keeps what a plugin listed %s ours does to a result from the others', async (place) => {
    const plugin = onNext(({ args, result }) => {
      if (args.contextValue.user === 'a2') return;
      (result.extensions ??= {})[args.contextValue.user] = true;
      result.errors[0].path.push(args.contextValue.user);
      result.errors.push(new GraphQLError('Added'));
      result.data = null;
    });
    const rig = await start(host, { sharing: byTenant, [place]: [plugin] });
    const clients = await rig.join(['a1', 'a2', 'a3'], () => BROKEN);
    await rig.publish(1, clients);
    const results = clients.map(({ results: [result] }) => result);
    expect(results.map(({ data, errors, extensions }) => [data, errors?.length, extensions])).toEqual([
      [null, 2, { a1: true }],
      [{ tick: { n: 1, broken: null } }, 1, undefined],
      [null, 2, { a3: true }],
    ]);
    expect(JSON.stringify(results[1])).not.toMatch(/a1|a3/);
    expect(rig.executed).toHaveLength(1);
  });

  test('masks an error for each subscriber as it does without sharing', async () => {
    async function play(sharing) {
      const reveal = onNext(({ args, result }) => {
        if (args.contextValue.user === 'a1') result.errors[0] = new GraphQLError(result.errors[0].message);
      });
      const rig = await start(host, { sharing, before: [reveal] });
      const clients = await rig.join(['a1', 'a2', 'a3'], (user) => '\n'.repeat(Number(user[1])) + BROKEN);
      await rig.publish(1, clients);
      return { results: clients.map(({ results }) => results[0]), executions: rig.executed.length };
    }
    const { results, executions } = await play(byTenant);
    const messages = results.map(({ errors }) => errors![0].message);
    expect(messages).toEqual(['secret', 'Unexpected error.', 'Unexpected error.']);
    expect(executions).toBe(1);
    expect(results).toEqual((await play(undefined)).results);
  });

  test('passes on and masks the failure of a source as it does without sharing', async () => {
    async function play(sharing) {
      const iterator = { map: () => Promise.reject(new Error('secret')) };
      const rig = await start(host, { sharing, iterator });
      const [client] = await rig.join(['a1']);
      await rig.publish(1);
      await until(() => client.ended);
      await nothingSubscribed(rig);
      return JSON.stringify([client.results, client.error]);
    }
    const ours = await play(byTenant);
    expect(ours).toContain('Unexpected error.');
    expect(ours).toBe(await play(undefined));
  });

  test.each([
    ['before', 'for each source and each execution', 3 + 2],
    ['after', 'for each subscriber', 3],
  ])('calls a wrapper of subscribe listed %s ours %s', async (place, _, expected) => {
    let calls = 0;
    const plugin = wrapping(async (inner, args) => {
      calls++;
      return mapAsyncIterator(await inner(args), (result: object) => ({ ...result, extensions: { w: 1 } }));
    });
    const rig = await start(host, { sharing: byTenant, [place]: [plugin] });
    const clients = await rig.join(['a1', 'a2', 'a3']);
    for (const n of [1, 2]) await rig.publish(n, clients);
    for (const { results } of clients)
      expect(results).toEqual([1, 2].map((n) => ({ ...tick(n), extensions: { w: 1 } })));
    expect([calls, rig.executed.length]).toEqual([expected, 2]);
  });

  test.each([
    ['before', 'executes shared events', 1],
    ['after', 'turns sharing off', 2],
  ])('a replacement of subscribe listed %s ours %s', async (place, _, executions) => {
    const fieldResolver = (source, __, ___, { fieldName }) => (fieldName === 'n' ? -source.n : 'replaced');
    const plugin = wrapping((__, args) => subscribe({ ...args, fieldResolver }));
    const rig = await start(host, { sharing: byTenant, [place]: [plugin] });
    const clients = await rig.join(['a1', 'a2']);
    await rig.publish(1, clients);
    for (const { results } of clients) expect(results).toEqual([tick(-1, 'replaced')]);
    expect(rig.executed).toHaveLength(executions);
  });

  test("does not take an earlier wrapper's greeting for the result of an event", async () => {
    const greeter = wrapping(async (inner, args) => {
      const results = await inner(args);
      return (async function* () {
        yield tick(0);
        yield* results;
      })();
    });
    const rig = await start(host, { sharing: byTenant, before: [greeter] });
    const clients = await rig.join(['a1', 'a2']);
    await rig.publish(1, clients);
    for (const { results } of clients) expect(results).toEqual([tick(1)]);
  });

  test('leaves a subscription to an earlier plugin that calls no resolver', async () => {
    const remote = wrapping(async function* () {
      yield tick(7);
    });
    const client = (await start(host, { sharing: byTenant, before: [remote] })).connect('a1');
    await until(() => client.ended);
    expect(client.results).toEqual([tick(7)]);
  });

  test.each([
    ['rejects', () => Promise.reject(new GraphQLError('Refused'))],
    ['gives errors', () => ({ errors: [new GraphQLError('Refused')] })],
  ])('ends an open source when an earlier wrapper then %s', async (_, refuse) => {
    // graphql-ws logs a subscribe that rejects.
    const log = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => log.mockRestore());
    const plugin = wrapping(async (inner, args) => (await inner(args), refuse()));
    const rig = await start(host, { sharing: byTenant, before: [plugin], eager: true });
    const client = rig.connect('a1');
    await until(() => client.ended);
    expect(rig.opened).toEqual(['a1']);
    await nothingSubscribed(rig);
  });

  test('ends an open source that an earlier wrapper ends before it answers', async () => {
    const plugin = wrapping(async (inner, args) => {
      const results = await inner(args);
      await results.return();
      return results;
    });
    const rig = await start(host, { sharing: byTenant, before: [plugin], eager: true });
    const client = rig.connect('a1');
    await until(() => client.ended);
    await nothingSubscribed(rig);
  });
});

describe("Yoga's execution cancellation", () => {
  const cancelling = (options) =>
    start('Yoga over SSE', { sharing: byTenant, after: [useExecutionCancellation()], ...options });

  test('does not reach an execution that others wait for', async () => {
    const { passed, open } = latch();
    const rig = await cancelling({ onExecute: () => passed });
    const [leader, other] = await rig.join(['a1', 'a2']);
    await rig.publish(1);
    await until(() => rig.executed.length > 0);
    await leader.leave();
    await until(() => rig.pubsub.stats().subscriptions === 1);
    open();
    await until(() => other.results.length > 0);
    expect(other.results).toEqual([tick(1)]);
    expect(rig.executed).toEqual(['a1']);
  });

  test('ends a source that was opened for a client that has left', async () => {
    const { passed, open } = latch();
    let ended = false;
    const iterator = { onEnd: () => (ended = true) };
    const rig = await cancelling({ onOpen: () => passed, eager: true, iterator });
    const client = rig.connect('a1');
    await until(() => rig.opened.length > 0);
    await client.leave();
    open();
    await until(() => ended);
    await nothingSubscribed(rig);
  });

  test('reaches an execution that is not shared, and adds no listener to the request for each event', async () => {
    const listeners: number[] = [];
    let signal: AbortSignal | undefined;
    function onExecute({ request }, info) {
      listeners.push(getEventListeners(request.signal, 'abort').length);
      signal = info.signal;
      return listeners.length > 5 && latch().passed;
    }
    const rig = await cancelling({ sharing: { scope: () => undefined }, onExecute });
    const [client] = await rig.join(['a1']);
    for (let n = 0; n < 5; n++) await rig.publish(n, [client]);
    await rig.publish(5);
    await until(() => listeners.length > 5);
    expect(listeners[5]).toBe(listeners[1]);
    await client.leave();
    await until(() => signal?.aborted);
  });
});
