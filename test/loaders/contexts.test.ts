import { setImmediate as turn } from 'node:timers/promises';
import DataLoader from 'dataloader';
import { execute, parse } from 'graphql';
import { useServer as useStockServer } from 'graphql-ws/use/ws';
import { describe, expect, it } from 'vitest';
import { until } from '../../devkit/until';
import { useServer } from '../../src/graphql-ws';
import { createLoaders } from '../../src/loaders';
import { itemOf, rig as executionRig } from '../execution/rig';
import { connect, listen, schemaOf } from '../graphql-ws/rig';
import { nameIn, rig } from './loader-sets-rig';

type Batch = (user: string) => (keys: readonly number[]) => Promise<string[]>;

class Session {
  readonly #user: string;
  constructor(readonly user: string) {
    this.#user = user;
  }
  whoAmI() {
    return this.#user;
  }
}

const FACTORIES = {
  'at once':
    (batch: Batch) =>
    ({ user }) =>
      new DataLoader(batch(user)),
  'in its batch function': (batch: Batch) => (context) =>
    new DataLoader((keys: readonly number[]) => batch(context.user)(keys)),
  'from a private field': (batch: Batch) => (context) =>
    new DataLoader((keys: readonly number[]) => batch(context.whoAmI())(keys)),
};

describe.each([
  ['their own executions', undefined],
  ['shared executions', 'all'],
])('subscribers in one scope, with %s', (_, scope) => {
  /** Sends two events to three subscribers, and gives what they got and who fetched for the second. */
  async function twoEvents(kind: keyof typeof FACTORIES, options = {}, payload: unknown = { id: 1 }) {
    const fetches: string[] = [];
    const batch: Batch = (user) => async (keys) => (fetches.push(user), keys.map(() => user));
    const loaders = createLoaders({ own: FACTORIES[kind](batch) }, { scope: () => 'all', ...options });
    const { open, send } = executionRig({
      scope: () => scope,
      work: (item, context, info) => loaders.for(context, info).own.load(1),
    });
    const query = 'subscription { item { work } }';
    const streams = await Promise.all(
      ['a', 'b', 'a'].map((user) => open(query, {}, { contextValue: new Session(user) })),
    );
    const first = await send(streams, payload);
    fetches.length = 0;
    const results = [...first, ...(await send(streams, payload))];
    return { got: results.map((result) => itemOf(result).work).join(''), fetches: fetches.join('') };
  }

  it.each([
    ['at once', 'ab'],
    ['in its batch function', 'ab'],
    ['from a private field', 'aba'],
  ] as const)('share a loader only if they agree on what it reads %s', async (kind, fetches) => {
    expect(await twoEvents(kind)).toEqual({ got: 'abaaba', fetches });
    expect((await twoEvents(kind, {}, 1)).got).toBe('abaaba');
  });

  it('share it despite a property in sameInScope', async () => {
    const { fetches } = await twoEvents('in its batch function', { sameInScope: ['user'] });
    expect(fetches).toBe('a');
  });
});

it("passes a mutation's loaders only to subscribers who agree on what they read", async () => {
  const { request, rows, loaders, open, names } = rig({ shareTtl: 60_000 });
  const context = { scope: 1, tenant: 'a:', unread: {} };
  await request('mutation { post { author { name } } }', context);
  rows[1] = 'Anna';
  const streams = [await open({ scope: 1, tenant: 'a:' }), await open({ scope: 1, tenant: 'b:' })];
  expect(await names(streams, loaders.share(context, { id: 1 }))).toEqual(['a:Ann', 'b:Anna']);
});

it('lets a factory reach the other loaders of its request', () => {
  const loaders = createLoaders(
    { first: () => ({}), second: (context: object): unknown => loaders.forRequest(context).first },
    { scope: () => 1 },
  );
  const set = loaders.forRequest({});
  expect(set.second).toBe(set.first);
});

describe('an object that is made for each request', () => {
  it('has one set from forRequest, which keeps what was loaded and primed', async () => {
    const { loaders, batches } = rig();
    const request = {};
    await loaders.forRequest(request).user.load(1);
    loaders.forRequest(request).user.prime(2, { id: 2, name: 'Primed' });
    await turn();
    expect(await loaders.forRequest(request).user.loadMany([1, 2])).toMatchObject([
      { name: 'Ann' },
      { name: 'Primed' },
    ]);
    expect(batches).toEqual([[1]]);
  });

  it.each([
    ["graphql-ws's server", useStockServer as never],
    ['useServer', useServer],
  ])('gives its context function and its resolvers the same set, on %s', async (_, use) => {
    const { loaders } = rig();
    async function context() {
      const made: any = {};
      made.set = loaders.forRequest(made);
      await made.set.user.load(1);
      return made;
    }
    async function hello(_, context, info) {
      const set = loaders.for(context, info);
      await set.user.load(2);
      return `${set === context.set} ${set === loaders.forRequest(context)}`;
    }
    const options = { schema: schemaOf(() => {}), roots: { query: { hello } }, context };
    const client = await connect((await listen(options, { use })).url);
    await client.init();
    client.frames.length = 0;
    client.subscribe('1', '{ hello }');
    await client.received(2);
    expect(JSON.parse(client.frames[0]).payload.data.hello).toBe('true true');
  });
});

describe('one context object for many operations', () => {
  it.each(['query', 'mutation'])('has fresh loaders for each %s', async (kind) => {
    const { request, rows } = rig();
    const context = { scope: 1 };
    for (const name of ['Anna', 'Annie']) {
      rows[1] = name;
      expect(nameIn(await request(`${kind} { post { author { name } } }`, context))).toBe(name);
    }
  });

  it('loads in one batch for operations that start together', async () => {
    const { loaders, batches } = rig();
    const contextValue = {};
    const rootValue = {
      hello: async (_, context, info) => (await loaders.for(context, info).user.load(1)).name,
    };
    const args = { schema: schemaOf(() => {}), document: parse('{ hello }'), rootValue, contextValue };
    await Promise.all([execute(args), execute(args)]);
    expect(batches).toEqual([[1]]);
  });

  const session = {};
  const SEQUENCES = [
    [['for'], ['for', 'forRequest'], ['forRequest']],
    [['forRequest'], ['forRequest'], ['forRequest']],
    [['for'], ['forRequest'], ['forRequest', 'for']],
    [['forRequest'], ['for'], ['for', 'forRequest']],
  ];
  describe.each([
    // It doesn't say when an operation starts, so only a second operation's `for` shows that the context is reused.
    ["graphql-ws's server", useStockServer as never, {}, SEQUENCES.slice(0, 1)],
    ['useServer', useServer, {}, SEQUENCES],
    ['useServer, from a function', useServer, () => session, SEQUENCES],
  ])('on %s', (_, use, context, sequences) => {
    it.each(sequences)('is fresh for operations that call %o, %o and %o', async (...operations) => {
      const { loaders, rows } = rig();
      let methods: string[];
      async function hello(_, context, info) {
        const names = new Set<string>();
        for (const method of methods) names.add((await loaders[method](context, info).user.load(1)).name);
        return [...names].join();
      }
      const options = { schema: schemaOf(() => {}), roots: { query: { hello } }, context };
      const client = await connect((await listen(options, { use })).url);
      await client.init();
      for (const name of ['Ann', 'Anna', 'Annie']) {
        [rows[1], methods, client.frames.length] = [name, operations.shift()!, 0];
        client.subscribe(name, '{ hello }');
        await client.received(2);
        expect(JSON.parse(client.frames[0]).payload.data.hello).toBe(name);
      }
    });
  });

  it('batches the later loads of forRequest, and keeps none of them', async () => {
    const { loaders, batches, rows, request } = rig();
    const context = {};
    for (const _ of [1, 2]) await request('{ post { author { name } } }', context);
    const { user } = loaders.forRequest(context);
    await Promise.all([user.load(1), loaders.forRequest(context).user.load(2)]);
    rows[1] = 'Anna';
    expect((await user.load(1)).name).toBe('Anna');
    expect(batches).toEqual([[1], [1], [1, 2], [1]]);
  });

  it('clears through forRequest a loader that its operation holds', async () => {
    const { loaders, rows, request } = rig();
    const contextValue = {};
    await request('{ post { author { name } } }', contextValue);
    async function hello(_, context, info) {
      const { user } = loaders.for(context, info);
      await user.load(1);
      rows[1] = 'Anna';
      loaders.forRequest(context).user.clear(1);
      return (await user.load(1)).name;
    }
    const args = { schema: schemaOf(() => {}), document: parse('{ hello }'), contextValue };
    expect((await execute({ ...args, rootValue: { hello } })).data).toEqual({ hello: 'Anna' });
  });

  it('passes on no loaders that are older than shareTtl', async () => {
    const { loaders, rows, open, names } = rig({ shareTtl: 200 });
    const context = { scope: 1 };
    await loaders.forRequest(context).user.load(1);
    const expired = performance.now() + 200;
    rows[1] = 'Anna';
    const stream = await open({ scope: 1 });
    await until(() => performance.now() > expired);
    expect(await names([stream], loaders.share(context, { id: 1 }))).toEqual(['Anna']);
  });

  const given = { scope: 1 };
  it.each([
    ['the option', { context: { scope: 1 } }],
    ['a function', { context: () => given }],
    [
      'onSubscribe',
      {
        onSubscribe: () => ({
          schema: schemaOf(() => {}),
          document: parse('{ hello }'),
          contextValue: given,
        }),
      },
    ],
  ])("passes on no earlier operation's loaders on useServer, if it comes from %s", async (_, source) => {
    const { loaders, rows, open, names } = rig({ shareTtl: 60_000 });
    let payload: object | undefined;
    const steps = [
      (context) => loaders.forRequest(context).user.load(1),
      (context) => (payload = loaders.share(context, { id: 1 })),
    ];
    const roots = { query: { hello: (_, context) => steps.shift()!(context) } };
    const client = await connect((await listen({ schema: schemaOf(() => {}), roots, ...source })).url);
    await client.init();
    for (const id of ['1', '2']) {
      client.frames.length = 0;
      client.subscribe(id, '{ hello }');
      await client.received(2);
      rows[1] = 'Anna';
    }
    expect(await names([await open({ scope: 1 })], payload!)).toEqual(['Anna']);
  });

  it('shows an operation what it primes through forRequest', async () => {
    const { loaders, request } = rig();
    const contextValue = {};
    for (const _ of [1, 2]) await request('{ post { author { name } } }', contextValue);
    const rootValue = {
      async hello(_, context, info) {
        await loaders.for(context, info).user.load(1);
        loaders.forRequest(context).user.clear(1).prime(1, { id: 1, name: 'Primed' });
        return (await loaders.for(context, info).user.load(1)).name;
      },
    };
    const args = { schema: schemaOf(() => {}), document: parse('{ hello }'), rootValue, contextValue };
    expect((await execute(args)).data).toEqual({ hello: 'Primed' });
  });
});
