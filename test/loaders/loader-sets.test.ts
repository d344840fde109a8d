import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { withFilter } from '../../src';
import { createLoaders } from '../../src/loaders';
import { read } from '../execution/rig';
import { alive, executors, nameIn, rig } from './loader-sets-rig';

it('makes a loader when it is first read, once, with the context of the request', () => {
  const { loaders, made, unused } = rig();
  const context = {};
  const set = loaders.forRequest(context);
  expect([made.length, unused.length]).toEqual([0, 0]);
  expect(set.unused).toBe(loaders.forRequest(context).unused);
  expect([made.length, unused.length]).toEqual([0, 1]);
  expect(unused[0]).toBe(context);
});

describe.each(executors)('on %s', (executor) => {
  it.each(['query', 'mutation'])('gives each %s a set of its own, even within a scope', async (kind) => {
    const { request, rows, batches, loaders } = rig({ executor });
    const text = `${kind} { post { author { name self { name } } again: author { name } } }`;
    const context = { scope: 'a' };
    expect(nameIn(await request(text, context))).toBe('Ann');
    rows[1] = 'Anna';
    expect(await loaders.forRequest(context).user.load(1)).toMatchObject({ name: 'Ann' });
    expect(batches).toEqual([[1]]);
    expect(nameIn(await request(text, { scope: 'a' }))).toBe('Anna');
  });

  it('is fresh and cached for each request and event of a server that gives no context', async () => {
    const { request, open, names, rows, batches } = rig({ executor });
    const selection = 'author { name self { name } }';
    const stream = await open(undefined, selection);
    for (const name of ['Anna', 'Annie']) {
      rows[1] = name;
      expect(nameIn(await request(`{ post { ${selection} } }`))).toBe(name);
      expect(await names([stream])).toEqual([name]);
    }
    expect(batches).toHaveLength(4);
  });

  it('loads each key once per event for a scope, whatever the operations and their depth', async () => {
    const { open, names, rows, batches, made, unused } = rig({ executor });
    const selections = ['', 'self { self { name } }', 'friend { name }', 'friend { self { name } }'];
    const streams = await Promise.all(
      [...selections, ...selections].map((more) => open({ scope: 'a' }, `author { name ${more} }`)),
    );
    for (const name of ['Anna', 'Annie', 'Nan']) {
      rows[1] = name;
      expect(await names(streams)).toEqual(streams.map(() => name));
      expect(batches.splice(0)).toEqual([[1], [2]]);
    }
    expect([made.length, unused.length]).toEqual([3, 0]);
  });

  it.each([{ id: 1 }, 1])('never serves one scope what another loaded, for the event %j', async (event) => {
    const { open, names, batches } = rig({ executor });
    const scopes = [1, '1', 'n1', '', 0, 'undefined', undefined, undefined];
    const streams = await Promise.all(scopes.map((scope, index) => open({ scope, tenant: `${index}:` })));
    expect(await names(streams, event)).toEqual(scopes.map((_, index) => `${index}:Ann`));
    expect(batches).toHaveLength(scopes.length);
  });

  it('shares nothing without the scope option', async () => {
    const { open, names } = rig({ executor, scope: undefined });
    const streams = [await open({ tenant: 'a:' }), await open({ tenant: 'b:' })];
    expect(await names(streams)).toEqual(['a:Ann', 'b:Ann']);
  });

  it.each(['primitive', 'mapped'])('is fresh and batched for a %s event', async (kind) => {
    const { pubsub, hooks, open, names, rows, batches } = rig({ executor });
    const constant = { id: 1 };
    if (kind === 'mapped') hooks.source = () => pubsub.asyncIterator('posts', { map: () => constant });
    const streams = [await open({ scope: 'a' }), await open({ scope: 'a' }, 'author { name __typename }')];
    for (const name of ['Anna', 'Annie']) {
      rows[1] = name;
      expect(await names(streams, 1)).toEqual([name, name]);
      expect(batches.splice(0)).toEqual([[1]]);
    }
  });

  it.each([
    ['a foreign object', 'a'],
    ['a foreign object', undefined],
    ['one of our events', 'a'],
    ['one of our events', undefined],
  ])('is fresh when a source emits %s twice, in scope %s', async (kind, scope) => {
    const { pubsub, hooks, open, names, rows } = rig({ executor });
    hooks.source = async function* () {
      for await (const event of pubsub.asyncIterator<object>('posts')) {
        const repeated = kind === 'a foreign object' ? { ...event } : event;
        for (;;) yield repeated;
      }
    };
    const stream = await open({ scope });
    expect(await names([stream])).toEqual(['Ann']);
    for (const name of ['Anna', 'Annie']) {
      rows[1] = name;
      expect(nameIn(await read(stream))).toBe(name);
    }
  });

  it('is fresh when one object is published twice', async () => {
    const { open, names, rows } = rig({ executor });
    const stream = await open({ scope: 'a' });
    const payload = { id: 1 };
    expect(await names([stream], payload)).toEqual(['Ann']);
    rows[1] = 'Anna';
    expect(await names([stream], payload)).toEqual(['Anna']);
  });

  it('keeps nothing that a subscribe resolver loaded, even on one context', async () => {
    const { pubsub, hooks, open, names, rows, load } = rig({ executor });
    const seen: string[] = [];
    hooks.source = async (_, __, context, info) => {
      seen.push((await load(1, context, info)).name);
      return pubsub.asyncIterator('posts');
    };
    const context = { scope: 'a' };
    await open(context);
    rows[1] = 'Anna';
    const stream = await open(context);
    rows[1] = 'Annie';
    expect([...seen, ...(await names([stream]))]).toEqual(['Ann', 'Anna', 'Annie']);
  });

  it('shows a filter a permission that was withdrawn, in one batch for the scope', async () => {
    const { pubsub, hooks, open, names, rows, batches, load } = rig({ executor });
    let refused = 0;
    hooks.source = withFilter(
      () => pubsub.asyncIterator('posts'),
      async (_, __, context, info) => (await load(3, context, info)).name !== 'banned' || !++refused,
    );
    const streams = [await open({ scope: 'a' }), await open({ scope: 'a' })];
    expect(await names(streams)).toEqual(['Ann', 'Ann']);
    expect(batches).toEqual([[3], [1]]);
    rows[3] = 'banned';
    const next = Promise.all(streams.map(read));
    await pubsub.publish('posts', { id: 1 });
    await until(() => refused === 2);
    rows[3] = 'Cy';
    await pubsub.publish('posts', { id: 2 });
    expect((await next).map(nameIn)).toEqual(['Bob', 'Bob']);
  });

  it('is fresh for a loader that is held across awaits and events', async () => {
    const { pubsub, hooks, open, names, rows, loaders } = rig({ executor });
    const seen: string[] = [];
    hooks.source = (_, __, context, info) => {
      const { user } = loaders.for(context, info);
      async function filter() {
        for (let round = 0; round < 2; round++) {
          rows[3] = `version ${seen.length}`;
          seen.push((await user.clear(2).load(3)).name);
        }
        return true;
      }
      return pubsub.asyncIterator('posts', { filter });
    };
    const stream = await open({ scope: 'a' });
    await names([stream]);
    await names([stream]);
    expect(seen).toEqual([0, 1, 2, 3].map((version) => `version ${version}`));
  });

  it('is fresh for a subscriber that reaches an event long after the others', async () => {
    const { open, names, rows } = rig({ executor });
    const [prompt, late] = [await open({ scope: 'a' }), await open({ scope: 'a' })];
    await names([prompt, late]);
    expect(await names([prompt])).toEqual(['Ann']);
    rows[1] = 'Anna';
    // Sets age by two timers of 250 ms in a row. However late those run, they run before these.
    for (let step = 0; step < 3; step++) await sleep(260);
    expect(nameIn(await read(late))).toBe('Anna');
  });

  it.each([{ id: 1 }, 1])('lets go of the sets of past events like %j', async (event) => {
    const { open, names, made } = rig({ executor });
    const streams = [await open({ scope: 'a' }), await open({})];
    for (let count = 0; count < 10; count++) await names(streams, event);
    const waiting = names(streams, event);
    const past = made.slice();
    await waiting;
    await turn();
    expect(past).toHaveLength(20);
    await until(() => alive(past) === 0);
    expect(await names(streams, event)).toEqual(['Ann', 'Ann']);
  });
});

it("lets go of a request's set with its context", async () => {
  const { request, made } = rig();
  await request('{ post { author { name } } }', {});
  expect(made).toHaveLength(1);
  await until(() => alive(made) === 0);
});

it('shows plain data and promises from a factory as they are, where nothing is kept', async () => {
  const loaders = createLoaders({
    data: () => ({ a: 1 }),
    list: () => [1],
    failing: () => Promise.reject(new Error('no')),
  });
  const info = { operation: { operation: 'subscription' }, rootValue: 1, variableValues: {} };
  const { data, list, failing } = loaders.for({}, info as never);
  const failed = expect(failing).rejects.toThrow('no');
  await turn();
  expect([{ ...data }, 'a' in data, Array.isArray(list)]).toEqual([{ a: 1 }, true, true]);
  await failed;
});
