import { setImmediate as turn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import DataLoader from 'dataloader';
import { buildSchema, execute, type GraphQLObjectType, parse, subscribe } from 'graphql';
import { type CompiledQuery, compileQuery } from 'graphql-jit';
import { createYoga } from 'graphql-yoga';
import { onTestFinished } from 'vitest';
import { MemoryPubSub } from '../../src';
import { createSubscribe } from '../../src/execution';
import { createLoaders, type LoadersOptions } from '../../src/loaders';
import { asJson, read, type Stream } from '../execution/rig';

const SDL = `
  type User { name: String, friend: User, self: User }
  type Post { author: User }
  type Query { post: Post }
  type Mutation { post: Post }
  type Subscription { post: Post }
`;

const jit = ({ schema, document }) => compileQuery(schema, document) as CompiledQuery;

export const EXECUTORS = {
  graphql: () => ({ execute, subscribe }),
  createSubscribe: () => ({
    execute,
    subscribe: createSubscribe({ scope: (context) => context?.scope as string }),
  }),
  'createSubscribe with a context per event': () => ({
    execute,
    subscribe: createSubscribe({ context: (context) => ({ ...context }) }),
  }),
  'graphql-jit': () => ({
    execute: (args) => jit(args).query(undefined, args.contextValue, undefined),
    subscribe: (args) => jit(args).subscribe!(undefined, args.contextValue, undefined),
  }),
  Yoga(schema) {
    const yoga = createYoga({ schema, logging: false }).getEnveloped({});
    // Yoga always has a context, and its plugins need one.
    const complete = (args) => ({ ...args, contextValue: args.contextValue ?? {} });
    return {
      execute: (args) => yoga.execute(complete(args)),
      subscribe: (args) => yoga.subscribe(complete(args)),
    };
  },
};
export type Executor = keyof typeof EXECUTORS;
export const executors = Object.keys(EXECUTORS) as Executor[];

export type Context = { scope?: string | number; tenant?: string };
type Made = { user: DataLoader<number, { id: number; name: string }>; unused: object };

interface Setup extends LoadersOptions<Context, Made> {
  executor?: Executor;
  pubsub?: MemoryPubSub;
}

/** A schema whose resolvers load users from `rows`. A name starts with the tenant of the context that loaded it. */
export function rig({ executor = 'graphql', pubsub = new MemoryPubSub(), ...options }: Setup = {}) {
  onTestFinished(async () => {
    await pubsub.close();
  });
  const rows: Record<number, string> = { 1: 'Ann', 2: 'Bob', 3: 'Cy' };
  const batches: number[][] = [];
  const made: WeakRef<object>[] = [];
  const unused: Context[] = [];
  const loaders = createLoaders<Context, Made>(
    {
      user(context) {
        const loader = new DataLoader(async (ids: readonly number[]) => {
          batches.push([...ids]);
          const users = ids.map((id) => ({ id, name: `${context?.tenant ?? ''}${rows[id]}` }));
          await turn();
          return users;
        });
        made.push(new WeakRef(loader));
        return loader;
      },
      unused: (context) => (unused.push(context), {}),
    },
    { scope: (context) => context?.scope, ...options },
  );
  const load = (id: number, context, info) => loaders.for(context, info).user.load(id);

  const hooks: { source: (...args) => unknown } = { source: () => pubsub.asyncIterator('posts') };
  const schema = buildSchema(SDL);
  const fieldsOf = (type: string) => (schema.getType(type) as GraphQLObjectType).getFields();
  fieldsOf('Query').post.resolve = fieldsOf('Mutation').post.resolve = () => ({ id: 1 });
  fieldsOf('Subscription').post.subscribe = (...args) => hooks.source(...args);
  fieldsOf('Subscription').post.resolve = (event) => (typeof event === 'object' ? event : { id: event });
  fieldsOf('Post').author.resolve = (post, _, context, info) => load(post.id, context, info);
  fieldsOf('User').self.resolve = (user, _, context, info) => load(user.id, context, info);
  fieldsOf('User').friend.resolve = (user, _, context, info) => load(user.id + 1, context, info);

  const engine = EXECUTORS[executor](schema);
  const argsOf = (text: string, contextValue) => ({ schema, document: parse(text), contextValue });
  const request = async (text: string, context?: Context) =>
    asJson(await engine.execute(argsOf(text, context)));
  const open = async (context?: Context, selection = 'author { name }') =>
    (await engine.subscribe(argsOf(`subscription { post { ${selection} } }`, context))) as Stream;

  /** Publishes one event, and returns what each stream gets for it. */
  async function send(streams: Stream[], payload: unknown = { id: 1 }) {
    const results = Promise.all(streams.map(read));
    await turn();
    await pubsub.publish('posts', payload);
    return asJson(await results);
  }
  const names = async (streams: Stream[], payload?: unknown) => (await send(streams, payload)).map(nameIn);

  return { pubsub, rows, batches, made, unused, loaders, load, hooks, request, open, send, names };
}

export function nameIn(result) {
  if (result.errors) throw new Error(result.errors[0].message);
  return result.data.post.author.name as string;
}

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc') as () => void;

/** Counts the objects that survive a garbage collection. */
export function alive(references: WeakRef<object>[]) {
  collectGarbage();
  return references.filter((reference) => reference.deref()).length;
}
