// Random operations in which some fields read the user or the role. Each subscriber has a twin on graphql's `subscribe`.
import { setImmediate as turn } from 'node:timers/promises';
import fc from 'fast-check';
import {
  buildSchema,
  type GraphQLObjectType,
  parse,
  responsePathAsArray,
  subscribe as stock,
  versionInfo,
} from 'graphql';
import { expect, it } from 'vitest';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { spliceOf } from '../../src/execution/fields/template';
import { jitExecute } from '../../src/jit';
import { read, type Stream, textOf } from './rig';

const LEAVES = ['a', 'b', 'c', 'd'];
const BRANCHES = ['one', 'many', 'any'];
const EVENTS = 6;

const behaviour = (...reads: string[]) =>
  fc.record({
    reads: fc.constantFrom(...reads),
    isAsync: fc.constantFrom(false, false, true),
    isNonNull: fc.boolean(),
    fault: fc.constantFrom('none', 'none', 'none', 'none', 'throws', 'null'),
  });
const leaf = behaviour('nothing', 'tenant', 'role', 'user', 'user at times');
const branch = behaviour('nothing', 'nothing', 'nothing', 'tenant', 'role', 'user');
const leaves = fc.shuffledSubarray(LEAVES, { minLength: 1 }).map((names) => names.join(' '));

const scenarios = fc.record({
  fields: fc.record({ a: leaf, b: leaf, c: leaf, d: leaf, one: branch, many: branch, any: branch }),
  mayBeAsync: fc.boolean(),
  /** Where leaves keep what they have read, for their parent. */
  memo: fc.constantFrom('none', 'none', 'none', 'none', 'WeakMap', 'eager WeakMap', 'private', 'closure'),
  /** Whether resolvers take `info`. Those that don't are called in a shorter way. */
  takesInfo: fc.boolean(),
  selections: fc
    .tuple(leaves, leaves, leaves, leaves, leaves)
    .chain(([top, one, many, post, note]) =>
      fc
        .shuffledSubarray(
          [
            top,
            `one { ${one} many { ...F } }`,
            `many { x: a ${many} }`,
            `any { ...F ... on Note { ${note} } }`,
          ],
          { minLength: 2 },
        )
        .map((parts) => `subscription { item { ${parts.join(' ')} } } fragment F on Post { ${post} }`),
    ),
});

class Vault {
  #kept = {};
  open() {
    return this.#kept;
  }
}

function createSchema(pubsub, { fields, mayBeAsync, memo, takesInfo }, calls: string[]) {
  const byParent = new WeakMap();
  const vault = (kept = {}) => ({ private: new Vault(), closure: { open: () => kept } })[memo];
  const keptFor = (parent) =>
    parent.vault?.open() ?? byParent.get(parent) ?? byParent.set(parent, {}).get(parent);
  const mark = (name) => (fields[name].isNonNull ? '!' : '');
  const body = `${LEAVES.map((name) => `${name}: String${mark(name)}`).join()}
    one: Post${mark('one')}, many: [Post${mark('many')}], any: [Any]${mark('any')}`;
  const schema = buildSchema(`
    type Post { ${body} } type Note { ${body} } union Any = Post | Note
    type Query { unused: Int } type Subscription { item: Post }`);
  Object.assign(schema.getSubscriptionType()!.getFields().item, {
    subscribe: () => pubsub.asyncIterator('items'),
    resolve: ({ n }) => (calls.push('item'), { n, trail: '', at: 'item', vault: vault() }),
  });
  for (const type of ['Post', 'Note']) {
    for (const [name, field] of Object.entries((schema.getType(type) as GraphQLObjectType).getFields())) {
      const { reads, isAsync, fault } = fields[name];
      const resolve = (parent, _, context, info?) => {
        const { n, trail } = parent;
        const path = info ? responsePathAsArray(info.path).join('.') : `${parent.at}.${name}`;
        if (info) calls.push(path);
        const key = reads === 'user at times' ? (n % 2 ? 'user' : 'nothing') : reads;
        const ask = () => (key === 'nothing' ? 0 : context[key]);
        const eager = memo === 'eager WeakMap' ? ask() : undefined;
        const seen = memo === 'none' ? ask() : (keptFor(parent)[name] ??= eager ?? ask());
        const isFaulty = n > 1 && (n + seen + path.length) % 3 === 0;
        if (isFaulty && fault === 'throws') throw new Error(`No ${path} for ${seen}`);
        if (isFaulty && fault === 'null') return null;
        const child = (typename) => ({
          __typename: typename,
          n,
          trail: `${trail} ${seen}`,
          at: path,
          vault: vault(),
        });
        if (!BRANCHES.includes(name)) return `"${n}${trail}" ${seen}`;
        return name === 'one' ? child('Post') : [child('Post'), child(name === 'any' ? 'Note' : 'Post')];
      };
      if (mayBeAsync && isAsync) field.resolve = async (...args) => resolve(...args);
      else field.resolve = takesInfo ? resolve : (parent, args, context) => resolve(parent, args, context);
    }
  }
  return schema;
}

/** An older graphql goes on adding to the errors of a result that it has returned, so their end depends on when one looks. */
function dropLateErrors(results, expected) {
  for (const [index, { errors }] of results.entries())
    if (errors) expected[index].errors?.splice(errors.length);
}

it("gives each subscriber what graphql's subscribe gives, and runs each common resolver once", async () => {
  const seen = { common: 0, byRole: 0, spliced: 0, withErrors: 0, propagated: 0 };
  // graphql 16 leaves rejections unhandled when a list fails, which says nothing about this package.
  const listeners = process.listeners('unhandledRejection');
  process.removeAllListeners('unhandledRejection').on('unhandledRejection', () => {});
  const property = fc.asyncProperty(scenarios, async (scenario) => {
    const pubsub = new MemoryPubSub();
    const calls: string[] = [];
    const sides = [
      [createSubscribe({ scope: () => 'all', execute: jitExecute }), createSchema(pubsub, scenario, calls)],
      [stock, createSchema(pubsub, scenario, [])],
    ] as const;
    const users = [0, 1, 2, 3, 4];
    const [ours, theirs] = (await Promise.all(
      sides.map(([subscribe, schema]) =>
        Promise.all(
          users.map(async (user) => {
            const document = parse('\n'.repeat(user % 3) + scenario.selections);
            return subscribe({ schema, document, contextValue: { tenant: 7, role: user % 2, user } });
          }),
        ),
      ),
    )) as Stream[][];

    for (let n = 0; n < EVENTS; n++) {
      const reading = Promise.all([ours, theirs].map((streams) => Promise.all(streams.map(read))));
      await turn();
      calls.length = 0;
      await pubsub.publish('items', { n });
      const [results, expected] = await reading;
      if (versionInfo.major === 16 && versionInfo.minor < 13) dropLateErrors(results, expected);
      const texts = expected.map((result) => JSON.stringify(result));
      expect(results.map((result) => JSON.stringify(result))).toEqual(texts);
      expect(results.map(textOf)).toEqual(texts);
      seen.spliced += results.filter(({ data }) => spliceOf(data)).length;
      // The first two events show which fields are own, and have no faults that could hide one.
      if (n < 2) continue;
      if (new Set(texts).size > 1 && texts.some((text) => text.includes('"errors"'))) seen.withErrors++;
      if (new Set(expected.map(({ data }) => data?.item === null)).size > 1) seen.propagated++;
      if (scenario.memo !== 'none') continue;
      for (const path of new Set(calls)) {
        const names = path.split('.').map((key) => (key === 'x' ? 'a' : key));
        const reads = names.map((name) => scenario.fields[name]?.reads ?? 'nothing').join();
        const count = calls.filter((one) => one === path).length;
        // graphql 16 puts off an error while an own sibling is pending, and so reaches fields that others don't.
        if (scenario.mayBeAsync && expected.some(({ errors }) => errors)) continue;
        // An own field that is on trial runs twice.
        expect(count, path).toBeLessThanOrEqual(2 * users.length);
        if (!/user|role/.test(reads)) {
          expect(count, path).toBe(1);
          seen.common++;
        } else if (
          !reads.includes('user') &&
          !BRANCHES.some((name) => scenario.fields[name].reads === 'role')
        ) {
          expect(count, path).toBeLessThanOrEqual(2 * 2);
          seen.byRole++;
        }
      }
    }
    await pubsub.close();
  });
  try {
    await fc.assert(property, {
      seed: 20_261_231,
      numRuns: Number(process.env.FIELD_RUNS ?? 160),
      endOnFailure: true,
    });
  } finally {
    process.removeAllListeners('unhandledRejection');
    for (const listener of listeners) process.on('unhandledRejection', listener);
  }
  expect(Object.entries(seen).filter(([, count]) => count < 10)).toEqual([]);
});
