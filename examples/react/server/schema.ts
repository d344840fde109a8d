import { makeExecutableSchema } from '@graphql-tools/schema';
import DataLoader from 'dataloader';
import { GraphQLError, type GraphQLResolveInfo } from 'graphql';
import { RedisPubSub } from 'graphql-redis-pubsub';
import { createLoaders } from 'graphql-redis-pubsub/loaders';
import type { Idea } from '../operations';
import { addVote, findIdeas, findUsers, redisUrl } from './database';

/**
 * Apollo Server gives each operation of a batch its own shallow copy of the context. The loaders therefore belong to
 * `request`, which is the same object in every copy.
 */
export type Context = { request: object };

const loaders = createLoaders({ user: () => new DataLoader(findUsers) });

// The history is short, so that it is easy to outrun when you try the example.
const pubsub = new RedisPubSub<{ 'idea.voted': Idea }>({
  connection: redisUrl,
  durable: { topics: ['idea.voted'], maxLength: 20 },
});

const typeDefs = /* GraphQL */ `
  type Idea {
    id: ID!
    title: String!
    authorId: ID!
    votes: Int!
  }

  type User {
    id: ID!
    name: String!
  }

  type Query {
    ideas: [Idea!]!
    user(id: ID!): User
  }

  type Mutation {
    vote(id: ID!): Idea!
  }

  type Subscription {
    voted: Idea!
  }
`;

const resolvers = {
  Query: {
    ideas: findIdeas,
    user: (_: unknown, { id }: { id: string }, { request }: Context, info: GraphQLResolveInfo) =>
      loaders.for(request, info).user.load(id),
  },
  Mutation: {
    async vote(_: unknown, { id }: { id: string }) {
      const idea = await addVote(id);
      if (!idea) throw new GraphQLError('There is no such idea');
      await pubsub.publish('idea.voted', idea);
      return idea;
    },
  },
  Subscription: {
    voted: { subscribe: () => pubsub.asyncIterator('idea.voted'), resolve: (idea: Idea) => idea },
  },
};

export const schema = makeExecutableSchema({ typeDefs, resolvers });
