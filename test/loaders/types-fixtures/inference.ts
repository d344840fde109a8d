import DataLoader from 'dataloader';
import type { GraphQLResolveInfo } from 'graphql';
import { byArguments, createLoaders } from '../../../src/loaders';
import { exactly } from '../../drop-in/fixtures/exactly';

type Context = { tenant: string };
type User = { name: string };
type Users = DataLoader<number, User>;
declare const context: Context;
declare const info: GraphQLResolveInfo;
declare function usersOf(tenant: string): Users;
declare function findPosts(ids: readonly number[], page: { first: number }): Promise<(string[] | Error)[]>;

// A factory names the context.
const loaders = createLoaders(
  {
    user: ({ tenant }: Context) => usersOf(tenant),
    posts: () => byArguments(findPosts, { argsKeyFn: (page) => page.first }),
    length: () => new DataLoader(async (texts: readonly string[]) => texts.map((text) => text.length)),
  },
  {
    scope: (given) => (exactly<Context>()(given), given.tenant),
    onShare(made, given) {
      exactly<Users>()(made.user);
      exactly<Context>()(given);
    },
  },
);
const set = loaders.for(context, info);
exactly<Promise<User>>()(set.user.load(1));
exactly<Promise<number>>()(set.length.load('a'));
exactly<Promise<string[]>>()(loaders.forRequest(context).posts.load(1, { first: 1 }));
exactly<{ id: number }>()(loaders.share(context, { id: 1 }));
// @ts-expect-error
String(set.unknown);
// @ts-expect-error
void set.user.load('1');
// @ts-expect-error
void set.posts.load('1', { first: 1 });
// @ts-expect-error
void set.posts.load(1, { last: 1 });
// @ts-expect-error
loaders.for({}, info);
// @ts-expect-error
loaders.share(context, 1);

// Only `scope` names it.
const byScope = createLoaders(
  { user: (given) => (exactly<Context>()(given), usersOf(given.tenant)), other: () => usersOf('') },
  { scope: (given: Context) => given.tenant },
);
exactly<Users>()(byScope.for(context, info).user);
exactly<Users>()(byScope.for(context, info).other);
// @ts-expect-error
String(byScope.for(context, info).unknown);
// @ts-expect-error
byScope.forRequest({});

const withOnShare = createLoaders(
  { user: (given) => usersOf(given.tenant) },
  { scope: (given: Context) => given.tenant, onShare: (made) => exactly<Users>()(made.user) },
);
exactly<Users>()(withOnShare.forRequest(context).user);

// One factory names it for the others.
const bySibling = createLoaders({
  first: (given: Context) => usersOf(given.tenant),
  second: (given) => usersOf(given.tenant),
});
exactly<Users>()(bySibling.forRequest(context).second);

// Nothing names it.
const bare = createLoaders({ user: () => usersOf(''), other: (_given) => usersOf('') });
exactly<Users>()(bare.for(context, info).user);
exactly<Users>()(bare.forRequest({}).other);
// @ts-expect-error
createLoaders({ user: (given) => usersOf(given.tenant) });

// @ts-expect-error
createLoaders({ user: usersOf('') });
// @ts-expect-error
createLoaders({ user: (given: Context) => usersOf(given.tenant) }, { scope: (given) => given });
// @ts-expect-error
byArguments(findPosts, { cacheMap: new Map() });
