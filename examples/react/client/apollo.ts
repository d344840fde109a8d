import { ApolloClient, ApolloLink, HttpLink, InMemoryCache } from '@apollo/client';
import { BatchHttpLink } from '@apollo/client/link/batch-http';
import { RetryLink } from '@apollo/client/link/retry';
import { GraphQLWsLink } from '@apollo/client/link/subscriptions';
import { withResume } from 'graphql-redis-pubsub/client';
import { createClient } from 'graphql-ws';
import { BOARD } from '../operations';

const uri = '/graphql';

const socket = createClient({
  url: location.origin.replace(/^http/, 'ws') + uri,
  retryAttempts: Infinity,
  shouldRetry: () => true,
  // The default pause doubles without a limit. The random part spreads out the clients of a server that has died.
  retryWait: (retries) =>
    new Promise((resolve) => setTimeout(resolve, Math.min(2 ** retries, 30) * 1000 * Math.random())),
});

function refetchBoard() {
  // The board shows its own error, so there is nothing more to do about one here.
  client.refetchQueries({ include: [BOARD] }).catch(() => {});
}

// `onReady` covers the votes cast between the initial data and the subscription. After that, a reconnect replays
// what was missed, and `onGap` is called only if the server can't do so.
const subscriptions = new GraphQLWsLink(withResume(socket, { onReady: refetchBoard, onGap: refetchBoard }));

// A batch is a POST, which browsers don't cache. A query that asks for `revalidate` is sent alone as a GET instead.
// The browser then sends the ETag of its last reply, and the server answers 304 if the result is the same.
const queries = new RetryLink().split(
  (operation) => operation.getContext().revalidate === true,
  new HttpLink({ uri, useGETForQueries: true }),
  new BatchHttpLink({ uri, batchMax: 100 }),
);

// A vote isn't retried, because it could count twice.
const mutations = new HttpLink({ uri });

export const client = new ApolloClient({
  link: ApolloLink.split(
    ({ operationType }) => operationType === 'subscription',
    subscriptions,
    ApolloLink.split(({ operationType }) => operationType === 'query', queries, mutations),
  ),
  cache: new InMemoryCache({
    typePolicies: {
      // Replies and events can overtake each other. Votes only grow, so the larger number is the newer one.
      Idea: { fields: { votes: { merge: (known: number = 0, votes: number) => Math.max(known, votes) } } },
    },
  }),
});
