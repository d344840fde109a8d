// Who shares an execution, and what is fresh for each.
import { AsyncLocalStorage } from 'node:async_hooks';
import DataLoader from 'dataloader';
import { GraphQLError, parse } from 'graphql';
import { expect, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { createLoaders } from '../../src/loaders';
import { deferred } from '../../src/util/promises';
import { answered, BOARD, endsOn, schemaOf, serve, showsTitles } from './rig';

const VALUE = 'query @live { value }';
const valueFrom = (resolve) => schemaOf('type Query { value: String }', { Query: { value: resolve } });
const hasValue = (client, value) => endsOn(client, { data: { value } });

test('newcomers share an execution that began after they asked, and a group runs one at a time', async () => {
  const { db, open, sockets } = await serve();
  const gate = deferred();
  db.afterRead = () => gate.promise;
  const first = open();
  await until(() => db.reads === 1);
  db.issues[0]!.title = 'unannounced';
  const crowd = Array.from({ length: 30 }, (_, index) => open(BOARD, `user ${index}`));
  await until(() => sockets.stats().operations === 31);
  expect(db.reads).toBe(1);
  gate.resolve();
  await answered(first, ...crowd);
  expect(db.reads).toBe(2);
  for (const { results } of crowd) expect(results[0].data.issues[0].title).toBe('unannounced');
});

test.each([
  ['one scope', {}, 1],
  ['a scope each', { scope: ({ user }) => user }, 3],
  ['no scope', { scope: undefined }, 3],
  ['a hook that sees results', { onNext() {} }, 1],
])('with %s, an unchanged result is not sent', async (_, options, executions) => {
  const { db, open, invalidate, rename } = await serve(options);
  const clients = ['a', 'b', 'c'].map((user) => open(BOARD, user));
  await answered(...clients);
  db.reads = 0;
  await invalidate('board');
  await until(() => db.reads === executions);
  await rename(1, 'new');
  for (const client of clients) await showsTitles(client, 'new', 'issue 2', 'issue 3');
  expect(clients.map(({ results }) => results.length)).toEqual([2, 2, 2]);
  expect(db.reads).toBe(2 * executions);
});

test('a run that never ends holds up nobody once its viewers have left', async () => {
  const { db, open, rename, sockets } = await serve();
  const clients = { a: open(BOARD, 'a'), b: open(BOARD, 'b') };
  await answered(clients.a, clients.b);
  const running = deferred();
  db.afterRead = () => ((db.afterRead = undefined), running.resolve(), new Promise(() => {}));
  await rename(1, 'new');
  await running.promise;
  const late = open(BOARD, 'c');
  await until(() => sockets.stats().operations === 3);
  clients.a.leave();
  clients.b.leave();
  await showsTitles(late, 'new', 'issue 2', 'issue 3');
});

test.each([
  ['context', {}],
  ['context, without a scope', { scope: undefined }],
  ['context, which sameInScope names', { sameInScope: ['loader'] }],
  ['onSubscribe', {}],
])('a plain DataLoader from %s is fresh for each run', async (source, options) => {
  let stored = 'v0';
  const schema = valueFrom((_, _args, { loader }) => loader.load(1));
  const context = async () => ({ loader: new DataLoader(async () => [stored]) });
  const onSubscribe = async (_ctx, _id, { query }) => ({
    schema,
    document: parse(query),
    contextValue: await context(),
  });
  const { open, invalidate } = await serve({
    schema,
    ...(source === 'onSubscribe' ? { onSubscribe } : { context }),
    ...options,
  });
  const clients = [open(VALUE), open(VALUE), open(VALUE)];
  await answered(...clients);
  for (stored of ['v1', 'v2', 'v3', 'v4']) {
    await invalidate('Query.value');
    for (const client of clients) await hasValue(client, stored);
  }
});

test('a viewer whose role in the context has gone stops sharing the results of those who have it', async () => {
  const roles = { a: 'admin', b: 'admin', c: 'admin' };
  let version = 0;
  const { open, invalidate } = await serve({
    schema: valueFrom((_, _args, { role }) => (role === 'admin' ? `secret ${version}` : null)),
    context: async ({ connectionParams }) => ({ role: roles[connectionParams.user] }),
  });
  const clients = Object.keys(roles).map((user) => open(VALUE, user));
  await answered(...clients);
  version++;
  await invalidate('Query.value');
  for (const client of clients) await hasValue(client, 'secret 1');
  Object.assign(roles, { b: 'guest', c: 'guest' });
  version++;
  await invalidate('Query.value');
  await Promise.all(clients.map((client, index) => hasValue(client, index === 0 ? 'secret 2' : null)));
  expect(JSON.stringify([clients[1]!.results, clients[2]!.results])).not.toContain('secret 2');
});

test('a group that reads only what sameInScope names needs few contexts for a run', async () => {
  const db = { value: 'v0' };
  const context = vi.fn(() => ({ db }));
  const schema = valueFrom((_, _args, given) => given.db.value);
  const { open, invalidate } = await serve({ schema, context, sameInScope: ['db'] });
  const clients = Array.from({ length: 10 }, () => open(VALUE));
  await answered(...clients);
  for (db.value of ['v1', 'v2', 'v3']) {
    context.mockClear();
    await invalidate('Query.value');
    for (const client of clients) await hasValue(client, db.value);
  }
  expect(context.mock.calls.length).toBeLessThanOrEqual(2);
});

test('what a context has loaded for itself is never older than the run', async () => {
  let stored = 'v0';
  const { open, invalidate } = await serve({
    schema: valueFrom((_, _args, { preloaded }) => preloaded),
    async context() {
      const preloaded = stored;
      if (stored === 'v0') await invalidate(((stored = 'v1'), 'Query.value'));
      return { preloaded };
    },
    sameInScope: ['preloaded'],
  });
  const clients = [await answered(open(VALUE)), open(VALUE), open(VALUE)];
  await answered(...clients);
  for (stored of ['v2', 'v3', 'v4']) {
    await invalidate('Query.value');
    for (const client of clients) await hasValue(client, stored);
  }
  expect(clients[0]!.results.map(({ data }) => data.value)).toEqual(['v1', 'v2', 'v3', 'v4']);
});

test('when resolvers begin to read the context, no viewer is judged by an old one', async () => {
  const roles = { a: 'admin', b: 'admin', c: 'admin' };
  let text = 'public 1';
  const { open, invalidate } = await serve({
    schema: valueFrom((_, _args, context) => (text !== 'secret' || context.role === 'admin' ? text : null)),
    context: ({ connectionParams }) => ({ role: roles[connectionParams.user] }),
  });
  const clients = Object.keys(roles).map((user) => open(VALUE, user));
  await answered(...clients);
  for (text of ['public 2', 'public 3']) {
    await invalidate('Query.value');
    for (const client of clients) await hasValue(client, text);
  }
  Object.assign(roles, { b: 'guest', c: 'guest' });
  text = 'secret';
  await invalidate('Query.value');
  await Promise.all(clients.map((client, index) => hasValue(client, index === 0 ? 'secret' : null)));
  expect(JSON.stringify([clients[1]!.results, clients[2]!.results])).not.toContain('secret');
});

test('a viewer whose new context has another scope shares nothing with the old one', async () => {
  const tenants = { a: 'x', b: 'x' };
  let version = 0;
  const { open, invalidate } = await serve({
    schema: valueFrom((_, _args, { tenant, shown }) => `${tenant}${shown}${version}`),
    context: ({ connectionParams }) => ({ tenant: tenants[connectionParams.user], shown: ':' }),
    scope: ({ tenant }) => tenant,
    sameInScope: ['tenant'],
  });
  const [a, b] = [open(VALUE, 'a'), open(VALUE, 'b')];
  await answered(a, b);
  tenants.a = 'y';
  for (version of [1, 2]) {
    await invalidate('Query.value');
    await Promise.all([hasValue(a, `y:${version}`), hasValue(b, `x:${version}`)]);
  }
});

test.each([
  [new GraphQLError('Signed out'), 'Signed out', 0],
  [new Error('a password'), 'The context of the live query could not be made', 1],
])('a context that throws %s once is reported, and made again', async (error, message, logged) => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  const context = vi.fn().mockResolvedValue({});
  const { open, rename } = await serve({ context });
  const client = await answered(open());
  context.mockRejectedValueOnce(error);
  await rename(1, 'new');
  await showsTitles(client, 'new', 'issue 2', 'issue 3');
  expect(client.results[1]).toEqual({ data: null, errors: [{ message }] });
  expect(log).toHaveBeenCalledTimes(logged);
  log.mockRestore();
});

test.each([
  ['a context each', ({ connectionParams }) => ({ user: connectionParams.user })],
  ['one context object', { user: 'all' }],
])('with %s, our loaders are fresh for each run and load own fields in one batch', async (_, context) => {
  let version = 0;
  const batches: unknown[] = [];
  const load = async (keys) => (batches.push(keys), keys.map((key) => `${key} ${version}`));
  const loaders = createLoaders({ stars: () => new DataLoader(load) }, { scope: () => 'tenant' });
  const star = (_issue, _args, given, info) => loaders.for(given, info).stars.load(given.user);
  const schema = schemaOf('type Issue { id: ID star: String } type Query { issue: Issue }', {
    Query: { issue: () => ({ id: 1 }) },
    Issue: { star },
  });
  const { open, invalidate } = await serve({ schema, context });
  const users = ['a', 'b', 'c', 'd'];
  const clients = users.map((user) => open('query @live { one: issue { star } two: issue { star } }', user));
  await answered(...clients);
  for (version of [1, 2, 3]) {
    batches.length = 0;
    await invalidate('Issue:1');
    for (const [index, client] of clients.entries()) {
      const issue = { star: `${context['user'] ?? users[index]} ${version}` };
      await endsOn(client, { data: { one: issue, two: issue } });
    }
  }
  expect(batches).toHaveLength(1);
});

test("resolvers run in their viewer's async context, whoever invalidates", async () => {
  const storage = new AsyncLocalStorage<string>();
  let version = 0;
  const { open, invalidate } = await serve({
    schema: valueFrom(() => `${storage.getStore()} ${version}`),
    context: ({ connectionParams }) => (storage.enterWith(connectionParams.user), {}),
    scope: undefined,
  });
  const [a, b] = [open(VALUE, 'a'), open(VALUE, 'b')];
  await answered(a, b);
  version++;
  await storage.run('writer', () => invalidate('Query.value'));
  await Promise.all([hasValue(a, 'a 1'), hasValue(b, 'b 1')]);
});

test('root values work as in any query, and viewers with different ones share nothing', async () => {
  let version = 0;
  class Root {
    readonly #user: string;
    constructor(user: string) {
      this.#user = user;
    }
    value() {
      return `${this.#user} ${version}`;
    }
  }
  const schema = valueFrom(undefined);
  const rootOf = (user) => (user === 'plain' ? { value: () => `plain ${version}` } : new Root(user));
  const { open, invalidate } = await serve({
    onSubscribe: ({ connectionParams }, _id, { query }) => ({
      schema,
      document: parse(query),
      rootValue: rootOf(connectionParams.user),
    }),
  });
  const users = ['a', 'b', 'plain'];
  const clients = users.map((user) => open(VALUE, user));
  await answered(...clients);
  version++;
  await invalidate('Query.value');
  await Promise.all(clients.map((client, index) => hasValue(client, `${users[index]} 1`)));
});
