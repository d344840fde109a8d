// The two ways in which a resolver gets a message's author.
import type DataLoader from 'dataloader';
import type { GraphQLResolveInfo } from 'graphql';
import type { Context } from '../servers';
import type { Message } from '../workloads/message';
import type { Database, User } from './database';

/** A subscriber's context, which may hold a loader of its own. */
export interface Subscriber extends Context {
  user?: DataLoader<number, User>;
}

/** Makes contexts, and loads authors with them. */
export interface Authors {
  newContext(): Subscriber;
  load(id: number, context: Subscriber, info: GraphQLResolveInfo): Promise<User>;
}

/** Also passes a mutation's loaders on to its event. */
export interface SharingAuthors extends Authors {
  share(message: Message, author: User): Message;
}

/** This package's `createLoaders`, with everyone in one scope. */
export async function perEvent({ findUsers }: Database): Promise<SharingAuthors> {
  const { default: DataLoader } = await import('dataloader');
  const { createLoaders } = await import('graphql-redis-pubsub/loaders');
  const loaders = createLoaders(
    { user: () => new DataLoader(findUsers) },
    { scope: (context: Context) => context.scope },
  );
  const newContext = (): Subscriber => ({ scope: 'everyone' });
  return {
    newContext,
    load: (id, context, info) => loaders.for(context, info).user.load(id),
    share(message, author) {
      const request = newContext();
      loaders.forRequest(request).user.prime(author.id, author);
      return loaders.share(request, message);
    },
  };
}

/** A DataLoader in each subscriber's context, with its cache off so that it is never stale. */
export async function perSubscriber({ findUsers }: Database): Promise<Authors> {
  const { default: DataLoader } = await import('dataloader');
  return {
    newContext: () => ({ scope: 'everyone', user: new DataLoader(findUsers, { cache: false }) }),
    load: (id, context) => context.user!.load(id),
  };
}
