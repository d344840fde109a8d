import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import DataLoader from 'dataloader';
import { assertObjectType, buildSchema, type GraphQLResolveInfo } from 'graphql';
import { Cluster, Redis } from 'ioredis';
import type * as Core from '../../src';
import type * as Loaders from '../../src/loaders';
import type { Target } from '../topologies/topology';
import { HEARTBEAT_MS } from '../workload';
import { type Kind, SCHEMA, TTL_MS } from './workload';

/** Small, so that a client that stops reading overflows within its visit. */
const MAX_QUEUE = 8;
/** Large, so that such a client soon fills the kernel's buffers. */
const ATTACHMENT = 'x'.repeat(64 * 1024);

/** Who is asking. The tenant is the scope of executions, loaders and cache entries. */
export interface Context {
  tenant: string;
}

interface Post {
  id: string;
  sentAt: number;
  authorId: number;
}

type Place = { kind: Kind; room: number };

const findAuthors = async (ids: readonly number[]) => ids.map((id) => ({ id, name: `author ${id}` }));

/** A chat application on the built package in `library`. */
export function createApplication(library: string, target: Target) {
  const { RedisPubSub, cursorOf } = require(library) as typeof Core;
  const { createLoaders, redisCache } = require(join(library, 'loaders')) as typeof Loaders;

  // Connections fail all the time here, and come back by themselves.
  const connect = (): Redis | Cluster => {
    const client =
      'connection' in target
        ? new Redis({ ...target.connection, socketTimeout: 2000 })
        : new Cluster(target.seeds, { natMap: target.natMap, redisOptions: { socketTimeout: 2000 } });
    client.on('error', () => {});
    return client;
  };
  const connectCluster = ({ seeds, natMap }: Extract<Target, { seeds: unknown }>) =>
    new Cluster(seeds, { natMap }).on('error', () => {});
  const pubsub = new RedisPubSub<Record<string, Post>>({
    ...('connection' in target
      ? { connection: target.connection }
      : { publisher: connectCluster(target), subscriber: connectCluster(target) }),
    sharded: target.sharded,
    heartbeat: HEARTBEAT_MS,
    durable: { topics: ['durable.*'], ttl: TTL_MS },
    connectionListener() {},
    onEvent() {},
  });
  const cache = redisCache({
    client: connect(),
    name: 'authors',
    ttl: TTL_MS / 2,
    tags: (id: number) => [`author/${id}`],
    onError() {},
  });
  const loaders = createLoaders(
    { author: ({ tenant }: Context) => new DataLoader(cache.wrap(findAuthors, { scope: tenant })) },
    { scope: ({ tenant }) => tenant },
  );

  const schema = buildSchema(SCHEMA);
  const field = (type: string, name: string) => assertObjectType(schema.getType(type)).getFields()[name]!;
  let posts = 0;

  field('Mutation', 'post').resolve = async (_, args: Place & { authorId: number }, context: Context) => {
    const { kind, room, authorId } = args;
    const id = `${process.pid}-${posts++}`;
    // It fails while Redis is away, and the entry then expires by itself.
    if (posts % 10 === 0) cache.invalidate(`author/${authorId}`).catch(() => {});
    await loaders.forRequest(context).author.load(authorId);
    await pubsub.publish(`${kind}.${room}`, loaders.share(context, { id, sentAt: Date.now(), authorId }));
    return true;
  };
  const posted = field('Subscription', 'posted');
  posted.subscribe = async (_, { kind, room, after }: Place & { after?: string }) => {
    // As long as an authorisation might take, for clients to leave in.
    await sleep(5);
    return pubsub.asyncIterator(`${kind}.${room}`, { after, maxQueue: MAX_QUEUE });
  };
  posted.resolve = (post: Post) => post;
  field('Post', 'cursor').resolve = (post: Post) => cursorOf(post);
  field('Post', 'attachment').resolve = () => ATTACHMENT;
  field('Post', 'author').resolve = (post: Post, _, context: Context, info: GraphQLResolveInfo) =>
    loaders.for(context, info).author.load(post.authorId);

  return { schema, pubsub };
}
