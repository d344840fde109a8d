// Which operations are live, what a mistake gives, and what is left when they end.
import { buildSchema, execute, graphql, GraphQLSchema, printSchema, specifiedDirectives } from 'graphql';
import { expect, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { INTERNALS } from '../../src/engine';
import { createHandler } from '../../src/http';
import { createLive, liveDirective, liveTypeDefs } from '../../src/live';
import { Invalidations } from '../../src/live/invalidations';
import { isCollected } from '../support/memory';
import { answered, BOARD, serve, showsTitles } from './rig';

const withIf = (declaration: string, variables?: object) => ({
  query: `query (${declaration}) @live(if: $on) { issues { title } }`,
  variables,
});

test.each([
  ['query @live(if: true) { issues { title } }', true],
  ['query @live(if: false) { issues { title } }', false],
  ['{ issues { title } }', false],
  [withIf('$on: Boolean!', { on: true }), true],
  [withIf('$on: Boolean!', { on: false }), false],
  [withIf('$on: Boolean', { on: null }), false],
  [withIf('$on: Boolean'), true],
  [withIf('$on: Boolean = false'), false],
])('%j is live: %s', async (request, isLive) => {
  const { open, rename } = await serve();
  const client = await answered(open(request));
  await rename(1, 'new');
  if (isLive) return showsTitles(client, 'new', 'issue 2', 'issue 3');
  expect((await client.ended()).results.map(({ data }) => data.issues[0].title)).toEqual(['issue 1']);
});

test.each([
  ['mutation @live { touch }', {}, /Directive "@live" may not be used on MUTATION/],
  ['subscription @live { tick }', {}, /Directive "@live" may not be used on SUBSCRIPTION/],
  ['query @live { a }', { schema: buildSchema('type Query { a: Int }') }, /Unknown directive "@live"/],
  [BOARD, { live: undefined }, /needs the "live" option/],
  ['query ($id: ID!) @live { issue(id: $id) { title } }', {}, /Variable "\$id"/],
  [withIf('$on: Boolean', { on: 'yes' }), {}, /Variable "\$on"/],
  [BOARD, { execute: async function* () {} }, /can't use @defer or @stream/],
  [BOARD, { scope: () => ({}) }, /The result of scope|^$/],
])('%j with %j ends with an error', async (request, options, message) => {
  const log = vi.spyOn(console, 'error').mockImplementation(() => {});
  const client = await (await serve(options)).open(request).ended();
  expect(client.results[0]?.errors[0].message ?? client.reason).toMatch(message);
  expect(client.end).toBe('final');
  log.mockRestore();
});

test('without the option, only that operation fails', async () => {
  const { results } = await (await serve({ live: undefined })).open().ended();
  expect(results).toEqual([{ errors: [{ message: expect.stringContaining('"live" option') }] }]);
});

test("without the option, the application's own execute gets the query", async () => {
  const { open } = await serve({ live: undefined, execute: (args) => execute(args) });
  await showsTitles(open(), 'issue 1', 'issue 2', 'issue 3');
});

test('a server that knows nothing of live queries gives one result', async () => {
  const { schema, open } = await serve();
  await answered(open());
  const { data, errors } = await graphql({ schema, source: BOARD, contextValue: {} });
  expect([data!.issues, errors]).toEqual([[1, 2, 3].map((id) => ({ title: `issue ${id}` })), undefined]);
});

test('the directive is the same in code as in text', () => {
  expect(printSchema(new GraphQLSchema({ directives: [...specifiedDirectives, liveDirective] }))).toBe(
    liveTypeDefs,
  );
});

test('wrong arguments are refused', () => {
  const pubsub = new MemoryPubSub();
  expect(() => createLive({ publish() {} } as never)).toThrow('pubsub must be a RedisPubSub');
  expect(() => createLive(pubsub, { throttle: -1 })).toThrow(
    'throttle must be 0 or a number of milliseconds',
  );
  expect(() => createHandler({ live: true as never })).toThrow('live must be what createLive returns');
});

test('closing the engine ends the queries if it ends iterators, and refuses new ones', async () => {
  const { open, pubsub } = await serve();
  const client = await answered(open());
  await pubsub.close({ endIterators: true });
  expect((await client.ended()).results).toHaveLength(1);
  expect((await open().ended()).results[0].errors[0].message).toBe('The pub/sub engine is closed');
});

test('nothing is kept of a query that has ended, even in the middle of a run', async () => {
  const contexts: WeakRef<object>[] = [];
  const context = () => contexts[contexts.push(new WeakRef({ user: 'ann' })) - 1]!.deref();
  const { db, open, pubsub, rename, sockets } = await serve({ context });
  const clients = [open(), open('query @live { issues { starred } }')];
  await answered(...clients);
  db.afterRead = () => new Promise(() => {});
  db.reads = 0;
  await rename(1, 'new');
  await until(() => db.reads === 2);
  for (const client of clients) client.leave();
  await until(() => sockets.stats().operations === 0);
  const { hub } = pubsub[INTERNALS];
  const { index } = Invalidations.of(hub);
  expect([hub.topics.size, index['byTag'].size, index['executed'].size, index['runs']]).toEqual([0, 0, 0, 0]);
  for (const reference of contexts) await until(() => isCollected(reference));
});
