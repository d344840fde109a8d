import { makeExecutableSchema } from '@graphql-tools/schema';
import DataLoader from 'dataloader';
import { GraphQLError, type GraphQLFieldResolver } from 'graphql';
import { liveTypeDefs } from 'graphql-redis-pubsub/live';
import { createLoaders } from 'graphql-redis-pubsub/loaders';
import type { PresenceResult } from 'graphql-redis-pubsub/presence';
import type { PoolClient } from 'pg';
import type { Account, Comment, Issue, User } from '../operations';
import { select, transaction } from './database';
import { live, outbox, presence, pubsub } from './realtime';
import typeDefs from './schema.graphql?raw';

/** The team is the tenant. Every statement, topic and room takes it from here, and never from an argument. */
export type Context = { team: string; userId: string; batch?: Context };
export const contextOf = ({ team, id }: Account): Context => ({ team, userId: id });

type Resolvers<Parent = unknown> = Record<string, GraphQLFieldResolver<Parent, Context>>;

const PAGE_SIZE = 5;
const ORDER = { NEWEST: 'created_at desc, id', PRIORITY: 'priority, created_at desc, id' };
const COMMENT = `id, text, author_id as "authorId", date_part('epoch', created_at) * 1000 as "createdAt"`;

const loaders = createLoaders({
  user: ({ team }: Context) =>
    new DataLoader(async (ids: readonly string[]) => {
      const sql = 'select id, name from users where team = $1 and id = any($2)';
      const users = await select<User>(sql, [team, ids]);
      return ids.map((id) => users.find((user) => user.id === id));
    }),
  starred: ({ userId }: Context) =>
    new DataLoader(async (ids: readonly string[]) => {
      const sql = 'select issue_id from stars where user_id = $1 and issue_id = any($2)';
      const stars = await select(sql, [userId, ids]);
      return ids.map((id) => stars.some((star) => star.issue_id === id));
    }),
});

const Query: Resolvers = {
  async board(_, { state, sort, page }, { team }, info) {
    // An issue that isn't on this page can enter it, so the page depends on all of the team's issues.
    live.track(info, `issues:${team}`);
    const matching = 'from issues where team = $1 and ($2::text is null or state = $2)';
    const [issues, [{ count }]] = await Promise.all([
      select<Issue>(
        `select id, title, state, priority, author_id as "authorId",
           (select count(*)::int from comments where team = $1 and issue_id = issues.id) as "commentCount"
         ${matching} order by ${ORDER[sort as keyof typeof ORDER]} limit $3 offset $4`,
        [team, state, PAGE_SIZE, (page - 1) * PAGE_SIZE],
      ),
      select(`select count(*)::int ${matching}`, [team, state]),
    ]);
    return { issues, pageCount: Math.max(1, Math.ceil(count / PAGE_SIZE)) };
  },
  members(_, __, { team }, info) {
    live.track(info, `members:${team}`);
    return select<User>('select id, name from users where team = $1 and not is_removed order by name', [
      team,
    ]);
  },
  user: (_, { id }, context, info) => loaders.for(context.batch ?? context, info).user.load(id),
};

const Issue: Resolvers<Issue> = {
  // This field reads `userId`, so it runs for each user. The rest of a board runs once for the team.
  starred(issue, _, context, info) {
    live.track(info, `stars:${context.userId}`);
    return loaders.for(context, info).starred.load(issue.id);
  },
};

/** Runs a member's write. What it gives to the outbox is announced if it commits, and only then. */
const write = ({ userId }: Context, work: (tx: PoolClient, isAdmin: boolean) => Promise<void>) =>
  transaction(async (tx) => {
    // The lock makes a removal wait for this write, so that no write commits after its author's removal.
    const sql = 'select is_admin from users where id = $1 and not is_removed for share';
    const [user] = (await tx.query(sql, [userId])).rows;
    if (!user) throw new GraphQLError('You are not a member of this team');
    await work(tx, user.is_admin);
  });

const Mutation: Resolvers = {
  addIssue: (_, { id, title }, context) =>
    write(context, async (tx) => {
      await tx.query(
        'insert into issues (team, id, title, author_id) values ($1, $2, $3, $4) on conflict do nothing',
        [context.team, id, title, context.userId],
      );
      await outbox.invalidate(tx, `issues:${context.team}`);
    }),
  updateIssue: (_, { id, state, priority }, context) =>
    write(context, async (tx) => {
      const { rowCount } = await tx.query(
        `update issues set state = coalesce($3, state), priority = coalesce($4, priority)
         where team = $1 and id = $2`,
        [context.team, id, state, priority],
      );
      if (!rowCount) throw new GraphQLError('There is no such issue');
      await outbox.invalidate(tx, `issues:${context.team}`);
    }),
  star: (_, { id, starred }, context) =>
    write(context, async (tx) => {
      await tx.query(
        starred
          ? 'insert into stars (team, issue_id, user_id) values ($1, $2, $3) on conflict do nothing'
          : 'delete from stars where team = $1 and issue_id = $2 and user_id = $3',
        [context.team, id, context.userId],
      );
      await outbox.invalidate(tx, `stars:${context.userId}`);
    }),
  addComment: (_, { issueId, id, text }, context) =>
    write(context, async (tx) => {
      const { rows } = await tx.query<Comment>(
        `insert into comments (team, issue_id, id, text, author_id) values ($1, $2, $3, $4, $5)
         on conflict do nothing returning ${COMMENT}`,
        [context.team, issueId, id, text, context.userId],
      );
      if (rows.length === 0) return;
      await outbox.publish(tx, `comments.${context.team}.${issueId}`, rows);
      // Only the count has changed, and a live query depends on each object in it without being told.
      await outbox.invalidate(tx, `Issue:${issueId}`);
    }),
  removeMember: (_, { id }, context) =>
    write(context, async (tx, isAdmin) => {
      if (!isAdmin) throw new GraphQLError('Only an admin may remove a member');
      const sql = 'update users set is_removed = true where team = $1 and id = $2 and not is_admin';
      const { rowCount } = await tx.query(sql, [context.team, id]);
      if (!rowCount) throw new GraphQLError('That member cannot be removed');
      await outbox.revoke(tx, `user:${id}`);
      await outbox.invalidate(tx, `members:${context.team}`);
    }),
};

const Subscription = {
  comments: {
    subscribe: (_: unknown, { issueId }: { issueId: string }, { team }: Context) =>
      pubsub.asyncIterator(`comments.${team}.${issueId}`, {
        // This runs at the start, and again if a client has missed more than the history holds.
        async initial() {
          const sql = `select ${COMMENT} from comments where team = $1 and issue_id = $2`;
          return [await select<Comment>(sql, [team, issueId])];
        },
      }),
    resolve: (comments: Comment[]) => comments,
  },
  online: {
    subscribe: (_: unknown, __: unknown, { team, userId }: Context) =>
      presence.watch(team, { as: { id: userId } }),
    resolve: ({ members }: PresenceResult<unknown>) => members.map(({ id }) => id),
  },
};

export const schema = makeExecutableSchema<Context>({
  typeDefs: [liveTypeDefs, typeDefs],
  resolvers: { Query, Issue, Mutation, Subscription },
});
