import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as turn } from 'node:timers/promises';
import { format, inspect } from 'node:util';
import DataLoader from 'dataloader';
import { buildSchema, type GraphQLObjectType, parse } from 'graphql';
import { describe, expect, it, onTestFinished } from 'vitest';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { jitExecute } from '../../src/jit';
import { createLoaders } from '../../src/loaders';
import { asJson, latch, read, type Stream, textOf } from './rig';

const USERS = ['ada', 'bob', 'cy', 'di'];
const storage = new AsyncLocalStorage<string>();

/** Subscribes each user to `{ item { post { <selection> } } }`. `posts` sends an event, and gives each one's post. */
async function audience(selection: string, resolvers, options = {}) {
  const unshared: unknown[] = [];
  const pubsub = new MemoryPubSub({ onEvent: (event) => event.type === 'unshared' && unshared.push(event) });
  onTestFinished(() => pubsub.close().then(() => {}));
  const schema = buildSchema(`
    scalar Raw
    type Post { title: String, mine: String, other: String, must: String!, tags: [String], raw: Raw }
    type Item { post: Post } type Query { unused: Int } type Subscription { item: Item }`);
  const counts: Record<string, number> = {};
  const fieldsOf = (name) => (schema.getType(name) as GraphQLObjectType).getFields();
  const fields = { ...fieldsOf('Subscription'), ...fieldsOf('Item'), ...fieldsOf('Post') };
  fields.item.subscribe = () => pubsub.asyncIterator('items');
  for (const [name, resolve] of Object.entries<any>({ item: () => ({}), post: () => ({}), ...resolvers })) {
    fields[name].resolve = (source, _, context, info) => {
      counts[name] = (counts[name] ?? 0) + 1;
      return resolve(source, context, info);
    };
  }
  const subscribe = createSubscribe({ scope: () => 'all', execute: jitExecute, ...options });
  const document = parse(`subscription { item { post { ${selection} } } }`);
  const contexts = USERS.map((user, index) => ({ user, role: `role ${index % 2}` }));
  const streams = (await Promise.all(
    contexts.map((contextValue) =>
      storage.run(contextValue.user, () => subscribe({ schema, document, contextValue })),
    ),
  )) as Stream[];
  async function send() {
    const results = Promise.all(streams.map(read));
    await turn();
    for (const name in counts) counts[name] = 0;
    await pubsub.publish('items', {});
    return results;
  }
  const posts = async () => (await send()).map((result) => asJson(result).data.item.post);
  /** Expects these posts at the event that shows which fields are own, and at the next two. */
  async function expectPosts(postOf: (user: string) => unknown) {
    for (let n = 0; n < 3; n++) expect(await posts()).toEqual(USERS.map(postOf));
  }
  return { send, posts, expectPosts, counts, unshared, streams, contexts };
}

const title = () => 'title';
const mine = (_, context) => context.user;

it('runs the common part once more at the event that shows an own field, and names that field', async () => {
  const { posts, counts, unshared } = await audience('title mine', { title, mine });
  for (const common of [2, 1]) {
    expect(await posts()).toEqual(USERS.map((user) => ({ title: 'title', mine: user })));
    expect(counts).toEqual({ item: common, post: common, title: common, mine: common === 2 ? 7 : 4 });
  }
  expect(unshared).toEqual([{ type: 'unshared', field: 'Post.mine', property: 'user' }]);
});

it.each([{}, { concurrency: 1 }])('finds the field that reads after an await, with %j', async (options) => {
  const { expectPosts, counts, unshared } = await audience(
    'title mine',
    { title: () => turn().then(() => turn('title')), mine: (_, context) => turn().then(() => context.user) },
    options,
  );
  await expectPosts((user) => ({ title: 'title', mine: user }));
  expect(counts).toEqual({ item: 1, post: 1, title: 1, mine: 4 });
  expect(unshared).toEqual([{ type: 'unshared', field: 'Post.mine', property: 'user' }]);
});

it('runs a field once for each role beside one for each user, and follows a change of role', async () => {
  const { posts, counts, contexts } = await audience('mine other', {
    mine,
    other: async (_, { role }) => role,
  });
  for (let n = 0; n < 4; n++) {
    if (n === 2) contexts[0].role = 'role 1';
    expect(await posts()).toEqual(contexts.map(({ user, role }) => ({ mine: user, other: role })));
    if (n > 0) expect(counts).toEqual({ item: 1, post: 1, mine: 4, other: 2 });
  }
});

it("runs an own field in its subscriber's async context, with one context object at every event", async () => {
  const seen = new Set();
  const { expectPosts } = await audience('mine', {
    post: () => turn({}),
    mine: async (_, context) => (
      seen.add(context),
      `${context.user} ${await turn().then(() => storage.getStore())}`
    ),
  });
  await expectPosts((user) => ({ mine: `${user} ${user}` }));
  expect(seen.size).toBe(4);
});

it('shares a field again between subscribers who have come to agree', async () => {
  const { posts, counts, contexts } = await audience('mine', { mine });
  for (let n = 0; n < 70; n++) {
    if (n === 10) contexts[1].user = 'ada';
    expect(await posts()).toEqual(contexts.map(({ user }) => ({ mine: user })));
  }
  expect(counts).toEqual({ item: 1, post: 1, mine: 3 });
});

it('batches the loads of own fields', async () => {
  const batches: (readonly string[])[] = [];
  const echo = () => new DataLoader(async (keys: readonly string[]) => (batches.push(keys), keys));
  const loaders = createLoaders({ echo }, { scope: () => 'all' });
  const { posts, expectPosts } = await audience('mine', {
    post: () => turn({}),
    mine: (_, context, info) => loaders.for(context, info).echo.load(context.user),
  });
  await expectPosts((user) => ({ mine: user }));
  batches.length = 0;
  await posts();
  expect(batches.map((keys) => keys.toSorted())).toEqual([USERS]);
});

describe("no subscriber gets another's value", () => {
  class Model {
    #mine;
    mine(_, context) {
      return (this.#mine ??= context.user);
    }
  }
  class Row {
    kept?: string;
  }
  const byParent = new WeakMap();
  const keep = (key, value) => byParent.get(key) ?? byParent.set(key, value).get(key);
  const byContext = new WeakMap();
  const remembered = (_, context) =>
    byContext.get(context) ?? byContext.set(context, context.user).get(context);

  it.each<[string, object]>([
    ['a parent that closes over the context', { post: (_, context) => ({ mine: () => context.user }) }],
    [
      'a parent that holds the context',
      { post: (_, context) => ({ context }), mine: (post) => post.context.user },
    ],
    [
      'a parent whose context is read late',
      { post: (_, context) => ({ context }), mine: (post) => turn().then(() => post.context.user) },
    ],
    [
      'a getter of the parent',
      { post: (_, context) => Object.defineProperty({}, 'mine', { get: () => context.user }) },
    ],
    ['an answer that is kept on the parent', { mine: (post, { user }) => (post.kept ??= user) }],
    [
      'an answer that is kept deep in the parent',
      {
        post: () => ({ list: [{}] }),
        mine: ({ list }, { user }) => ((list[0].user = user), turn().then(() => list[0].user)),
      },
    ],
    [
      'an answer that a function of the parent keeps in its closure',
      { post: () => ((kept?: string) => ({ mine: (_, { user }) => (kept ??= user) }))() },
    ],
    [
      'a property that the last subscriber sets back to what it was',
      {
        post: () => ({ user: USERS.at(-1) }),
        mine: (post, { user }) => ((post.user = user), turn().then(() => post.user)),
      },
    ],
    [
      "an entry that is replaced in the parent's map",
      {
        post: () => ({ kept: new Map([['user', null]]) }),
        mine: ({ kept }, { user }) => kept.set('user', kept.get('user') ?? user).get('user'),
      },
    ],
    [
      'a date of the parent that is moved',
      {
        post: () => ({ at: new Date(0) }),
        mine: ({ at }, { user }) => USERS[at.setTime(at.getTime() + USERS.indexOf(user))],
      },
    ],
    [
      'an instance that the parent holds',
      { post: () => ({ author: new Row() }), mine: ({ author }, { user }) => (author.kept ??= user) },
    ],
    ['a method of the parent', { post: () => new Model() }],
    [
      'a private field of the parent',
      { post: () => new Model(), mine: (post, { user }) => post.mine({}, { user }) },
    ],
    [
      'a closure beneath the parent',
      {
        post: () => ((kept?: string) => ({ a: { keep: (user) => (kept ??= user) } }))(),
        mine: ({ a }, { user }) => a.keep(user),
      },
    ],
    [
      'an object beyond those that are watched',
      {
        post: () => ({ list: Array.from({ length: 400 }, () => ({})) }),
        mine: ({ list }, { user }) => (list[399].kept ??= user),
      },
    ],
    [
      'a buffer of the parent',
      {
        post: () => ({ bytes: Buffer.alloc(1) }),
        mine: ({ bytes }, { user }) => USERS[(bytes[0] ||= USERS.indexOf(user) + 1) - 1],
      },
    ],
    ['a WeakMap by parent', { mine: (post, context) => byParent.get(post) ?? keep(post, context.user) }],
    ['a WeakMap by parent, with the user read each time', { mine: (post, { user }) => keep(post, user) }],
    [
      'a WeakMap by an object in the parent',
      { post: () => ({ author: new Row() }), mine: async ({ author }, { user }) => keep(author, user) },
    ],
    [
      'a WeakMap that is read after an await',
      { mine: (post, { user }) => (byParent.set(post, user), turn().then(() => byParent.get(post))) },
    ],
    [
      'an iterator that the parent holds',
      { post: () => ({ once: [''].values() }), mine: ({ once }, { user }) => once.next().value + user },
    ],
  ])('through %s', async (_, resolvers) => {
    const { expectPosts, counts } = await audience('mine', resolvers);
    await expectPosts((user) => ({ mine: user }));
    expect(counts).toMatchObject({ item: 1, post: 4 });
  });

  it('through a WeakMap that is used only at later events', async () => {
    let remembers = false;
    const { expectPosts, unshared } = await audience('mine', {
      mine: (post, context) => (remembers ? (byParent.get(post) ?? keep(post, context.user)) : context.user),
    });
    await expectPosts((user) => ({ mine: user }));
    remembers = true;
    await expectPosts((user) => ({ mine: user }));
    expect(unshared.at(-1)).toEqual({
      type: 'unshared',
      field: 'Item.post',
      property: 'user',
      reason: 'An own field gives another answer for a copy of its value.',
    });
  });

  it('through a WeakMap whose answers were all alike at first', async () => {
    let star = '';
    const { expectPosts } = await audience('mine', { mine: (post, { user }) => keep(post, user === star) });
    await expectPosts(() => ({ mine: 'false' }));
    star = 'ada';
    await expectPosts((user) => ({ mine: String(user === 'ada') }));
  });

  it.each<[string, (context: object) => string, boolean]>([
    ['inspect', (context) => inspect(context), true],
    ['%o', (context) => format('%o', context), false],
    ['console.dir', (context) => inspect(context, { customInspect: false }), false],
  ])('through %s of the context', async (_, show, showsUser) => {
    const { posts } = await audience('mine', { mine: (_, context) => show(context) });
    for (let n = 0; n < 2; n++)
      expect((await posts()).map((post) => USERS.filter((user) => post.mine.includes(`'${user}'`)))).toEqual(
        USERS.map((user) => (showsUser ? [user] : [])),
      );
  });

  it('through what another field keeps under the context', async () => {
    const { expectPosts, counts } = await audience('mine other title', {
      mine: remembered,
      other: remembered,
      title,
    });
    await expectPosts((user) => ({ mine: user, other: user, title: 'title' }));
    expect(counts.title).toBe(1);
  });

  it('through a write to the context', async () => {
    const { expectPosts } = await audience('mine other', {
      mine: (_, context) => (context.last = context.user),
      other: (_, context) => context.last,
    });
    await expectPosts((user) => ({ mine: user, other: user }));
  });
});

it('shares a parent that is a row or a simple instance', async () => {
  class Row {
    at = new Date(0);
    bytes = Buffer.from('id');
    tags = new Map([['a', new Set([{}])]]);
    label(user) {
      return `${user} ${this.at.getTime()} ${this.bytes.toString()} ${this.tags.get('a')!.size}`;
    }
  }
  const { expectPosts, counts } = await audience('mine', {
    post: () => ({ row: new Row() }),
    mine: ({ row }, { user }) => row.label(user),
  });
  await expectPosts((user) => ({ mine: `${user} 0 id 1` }));
  expect(counts).toEqual({ item: 1, post: 1, mine: 4 });
});

it('lets a resolver copy and examine a frozen context', async () => {
  const { expectPosts, contexts } = await audience('mine', {
    mine: (_, context) => `${{ ...context }.user} ${Object.isFrozen(context)} ${Object.keys(context).join()}`,
  });
  contexts.forEach(Object.freeze);
  await expectPosts((user) => ({ mine: `${user} true user,role` }));
});

it('executes whole results if an own field needs what a common one keeps under the context', async () => {
  const kept = new WeakMap();
  const { expectPosts } = await audience('mine', {
    post: (_, context) => (kept.set(context, { greeting: 'hi' }), {}),
    mine: (_, context) => `${kept.get(context).greeting} ${context.user}`,
  });
  await expectPosts((user) => ({ mine: `hi ${user}` }));
});

it("doesn't read a common generator twice when an own error reaches the common part", async () => {
  const { send } = await audience('tags must', {
    tags: () => [new Error('Broken')].values(),
    must: (_, { user }) => (user === 'cy' ? null : user),
  });
  for (let n = 0; n < 2; n++)
    expect((await send()).map(({ errors }) => errors!.length)).toEqual([1, 1, 2, 1]);
});

it('gives frozen data, and serialises the common part once', async () => {
  let serialised = 0;
  const { send } = await audience('raw tags', {
    raw: () => ({ toJSON: () => ++serialised }),
    tags: (_, { user }) => [user],
  });
  await send();
  serialised = 0;
  const results = await send();
  expect(results.map(textOf)).toEqual(
    USERS.map((user) => `{"data":{"item":{"post":{"raw":1,"tags":["${user}"]}}}}`),
  );
  const { data } = results[1] as any;
  expect([data, data.item, data.item.post, data.item.post.tags].every(Object.isFrozen)).toBe(true);
  expect(textOf({ data: { ...data, item: null } })).toBe('{"data":{"item":null}}');
});

it('goes on without a member who leaves while its common pass hangs', async () => {
  const started = latch();
  let hangs = false;
  const { send, streams } = await audience('title mine', {
    title: () => (hangs ? ((hangs = false), started.open(), new Promise(() => {})) : 'title'),
    mine,
  });
  await send();
  hangs = true;
  const results = send();
  await started.opened;
  await streams[0].return();
  expect((await results).slice(1).map((result) => asJson(result).data.item.post.mine)).toEqual(
    USERS.slice(1),
  );
});

it('handles a rejection deep in a parent while its own field waits for the common part', async () => {
  const { send } = await audience('title tags', {
    post: () => ({ pending: [Promise.reject(new Error('Broken'))] }),
    title: () => turn().then(() => turn('title')),
    tags: ({ pending }, { user }) => [user, ...pending],
  });
  for (let n = 0; n < 2; n++)
    expect((await send()).map((result) => asJson(result).data.item.post.tags)).toEqual(
      USERS.map((user) => [user, null]),
    );
});

it('executes again if an own field fails on a parent from a member who has left', async () => {
  const gate = latch();
  const started = latch();
  let waits = false;
  const { send, streams, contexts } = await audience(
    'mine',
    {
      post: (_, { db }) => (waits ? (started.open(), gate.opened.then(() => ({ db }))) : { db }),
      mine: ({ db }, { user }) => (db.isOpen ? user : new Error('Closed')),
    },
    { sameInScope: ['db'] },
  );
  const [leader] = contexts.map((context) => Object.assign(context, { db: { isOpen: true } }));
  await send();
  waits = true;
  const results = send();
  await started.opened;
  await streams[0].return();
  leader.db.isOpen = false;
  gate.open();
  expect((await results).slice(1).map((result) => asJson(result).data.item.post.mine)).toEqual(
    USERS.slice(1),
  );
});
