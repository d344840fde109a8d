// What a live query depends on, and how that is bounded.
import { execute, graphql, GraphQLError } from 'graphql';
import { describe, expect, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createLive } from '../../src/live';
import { TagIndex, TagSet } from '../../src/live/tag-index';
import { answered, endsOn, schemaOf, serve, showsTitles } from './rig';

class ObjectId {
  constructor(private readonly hex: string) {}
  toJSON() {
    return this.hex;
  }
}

function zoo() {
  const state = { version: 0 };
  const version = () => state.version;
  const schema = schemaOf(
    `interface Node { version: Int } union Either = Plain | Probed
     type Plain implements Node { id: ID! version: Int }   type Probed implements Node { id: Int version: Int }
     type Global { id: ID! version: Int }   type Later { id: ID! version: Int }   type Hidden { id: ID! version: Int }
     type Query { plain: Plain numeric: Plain mongo: Plain method: Plain list: [[Plain]] node: Node either: Either
       named: Either global: Global later: Later hidden: Hidden }`,
    {
      Query: {
        plain: () => ({ id: 'p', version }),
        numeric: () => ({ id: 0, version }),
        mongo: () => ({ id: new ObjectId('ab12'), version }),
        method: () => ({ id: () => 'm', version }),
        list: () => [[], [Promise.resolve({ id: 'deep', version })]],
        node: () => ({ id: 'n', version }),
        either: () => ({ id: 7, isProbed: true, version }),
        named: () => ({ __typename: 'Plain', id: 'e', version }),
        global: () => ({ id: 5, version }),
        later: () => ({ key: 'k', version }),
        hidden: () => ({ id: 'h', version }),
      },
      Node: { __resolveType: async () => 'Plain' },
      Probed: { __isTypeOf: async (value) => value.isProbed === true },
      Global: { id: ({ id }, _args, _context, { parentType }) => `${parentType.name}-${id}` },
      Later: { id: async ({ key }) => key },
      Hidden: { id: () => Promise.reject(new GraphQLError('Forbidden')) },
    },
  );
  return { state, schema };
}

describe.each([
  ['a plan', {}],
  ["the application's execute", { execute: (args) => execute(args) }],
])('on %s', (_, options) => {
  test.each([
    ['plain { version }', 'Plain:p'],
    ['plain { key: id id: version }', 'Plain:p'],
    ['numeric { version }', 'Plain:0'],
    ['mongo { version }', 'Plain:ab12'],
    ['method { version }', 'Plain:m'],
    ['list { version }', 'Plain:deep'],
    ['node { version }', 'Plain:n'],
    ['either { ... on Node { version } }', 'Probed:7'],
    ['named { ... on Node { version } }', 'Plain:e'],
    ['global { version }', 'Global:5'],
    ['global { version }', 'Global:Global-5'],
    ['later { version }', 'Later:k'],
    ['hidden { version }', 'Hidden:h'],
    ['... on Query { ... { other: plain { version } } }', 'Query.plain'],
  ])('{ %s } depends on %s', async (selection, tag) => {
    const { state, schema } = zoo();
    const { open, invalidate } = await serve({ schema, ...options });
    const client = await answered(open(`query @live { ${selection} }`));
    state.version++;
    await invalidate(tag);
    const fresh = await graphql({ schema: zoo().schema, source: `{ ${selection} }` });
    expect(client.results[0]).toEqual(fresh);
    expect(fresh.errors).toBeUndefined();
    await until(() => client.results.length === 2);
    expect(client.results[1]).toEqual(await graphql({ schema, source: `{ ${selection} }` }));
  });
});

test('a value of no type is still an error in other queries, once a live one has run', async () => {
  const schema = schemaOf('type A { id: ID } union U = A type Query { u: U a: A }', {
    Query: { u: () => ({}) },
  });
  const before = await graphql({ schema, source: '{ u { __typename } }' });
  await answered((await serve({ schema })).open('query @live { a { id } }'));
  expect(before.errors).toHaveLength(1);
  expect(await graphql({ schema, source: '{ u { __typename } }' })).toEqual(before);
});

test('an execution that fails keeps the tags of the last that did not', async () => {
  const { db, open, rename } = await serve();
  const client = await answered(open());
  // This puts the retry far beyond the end of the test.
  const random = vi.spyOn(Math, 'random').mockReturnValue(1000);
  db.afterRead = () => Promise.reject(new Error('away'));
  await rename(1, 'a');
  await until(() => client.results.at(-1).errors).finally(() => random.mockRestore());
  db.afterRead = undefined;
  await rename(2, 'b');
  await showsTitles(client, 'a', 'b', 'issue 3');
});

test('an execution with too many tags depends on every invalidation', async () => {
  const { db, open, invalidate } = await serve();
  db.issues = Array.from({ length: 10_050 }, (_, id) => ({ id, title: '', rank: id }));
  const client = await answered(open('query @live { issues(first: 20000) { title } }'));
  db.issues.at(-1)!.title = 'last';
  await invalidate('Issue:10049');
  await until(() => client.results.at(-1).data.issues.at(-1).title === 'last');
});

test("tags count toward their client's memory", async () => {
  const { db, open } = await serve({ maxRetainedBytes: 100_000 });
  const modest = await answered(open());
  db.issues = Array.from({ length: 2000 }, (_, id) => ({ id, title: '', rank: id }));
  expect((await open('query @live { issues(first: 2000) { title } }').ended()).status).toBe(1013);
  expect(modest.end).toBeUndefined();
});

test('a scalar that changes in place is a change', async () => {
  const settings = { theme: 'dark' };
  const schema = schemaOf('scalar JSON type Query { settings: JSON }', {
    Query: { settings: () => settings },
  });
  const { open, invalidate } = await serve({ schema });
  const client = await answered(open('query @live { settings }'));
  settings.theme = 'light';
  await invalidate('Query.settings');
  await endsOn(client, { data: { settings: { theme: 'light' } } });
});

test('wrong tags are refused without being quoted, and track does nothing outside a live query', async () => {
  const pubsub = new MemoryPubSub({ onEvent() {} });
  const { invalidate, track } = createLive(pubsub);
  await expect(invalidate('secret'.repeat(200))).rejects.toThrow(/^A tag may have 1024 bytes, but got 1200$/);
  await expect(invalidate(Array(10_001).fill('a'))).rejects.toThrow('There may be 10000 tags');
  await expect(invalidate([undefined as never])).rejects.toThrow('A tag must be a string');
  await invalidate([]);
  expect(track({ rootValue: undefined }, 'tag')).toBeUndefined();
  expect(() => track({ user: 'ann' } as never, 'tag')).toThrow("info must be a resolver's fourth argument");
  await pubsub.close();
  await expect(invalidate('tag')).rejects.toMatchObject({ code: 'CLOSED' });
});

describe('the index', () => {
  function dependOn(index: TagIndex, since: number, tag: string) {
    const [set, dependant] = [new TagSet(index, since), { invalidate: vi.fn() }];
    set.join(dependant);
    set.add(tag);
    return dependant.invalidate;
  }

  test('takes a run for stale if it has had to forget what was invalidated during it', () => {
    const index = new TagIndex();
    const since = index.beginRun();
    index.invalidate(['early']);
    expect(dependOn(index, since, 'other')).not.toHaveBeenCalled();
    for (let count = 0; count < 25_000; count++) index.invalidate([`tag ${count}`]);
    expect(index['recent'].size + index['older'].size).toBeLessThanOrEqual(20_000);
    expect(dependOn(index, since, 'early')).toHaveBeenCalled();
    expect(dependOn(index, index.beginRun(), 'tag 24999')).not.toHaveBeenCalled();
  });

  test('takes a run for stale if invalidations were lost during it', () => {
    const index = new TagIndex();
    const since = index.beginRun();
    index.invalidateAll();
    expect(dependOn(index, since, 'any')).toHaveBeenCalled();
  });
});
