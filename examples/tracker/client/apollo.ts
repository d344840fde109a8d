import { ApolloClient, ApolloLink, HttpLink, InMemoryCache, makeVar } from '@apollo/client';
import { BatchHttpLink } from '@apollo/client/link/batch-http';
import { GraphQLWsLink } from '@apollo/client/link/subscriptions';
import { isLongLived, withResume } from 'graphql-redis-pubsub/client';
import { CloseCode, createClient } from 'graphql-ws';
import { defer, retry, tap } from 'rxjs';
import { credentials, dropToken, fetchWithToken, isRemovedVar } from './session';

/** Whether the live queries and subscriptions are all confirmed, on a connection that works. */
export const isLiveVar = makeVar(false);
/** The reads that have failed, and have given no good result since. */
export const failingVar = makeVar<ApolloLink.Operation[]>([]);

/** The random part spreads out the clients of a server that has died. */
const pause = (retries: number) =>
  new Promise<void>((resolve) => setTimeout(resolve, Math.min(2 ** retries, 10) * 1000 * Math.random()));

const socket = createClient({
  url: `${location.origin.replace(/^http/, 'ws')}/graphql`,
  connectionParams: credentials,
  retryAttempts: Infinity,
  shouldRetry: () => !isRemovedVar(),
  retryWait: pause,
  on: { closed: (event) => (event as CloseEvent).code === CloseCode.Forbidden && dropToken() },
});

/** Starts a read again when it fails. Meanwhile its component keeps the last good result. */
const keepTrying = new ApolloLink((operation, forward) => {
  const others = () => failingVar().filter((other) => other !== operation);
  return defer(() => forward(operation)).pipe(
    tap((result) => {
      if ('errors' in result && result.errors) throw result.errors[0];
    }),
    tap({
      error: () => failingVar([...others(), operation]),
      next: () => failingVar(others()),
    }),
    retry({ delay: (_, retries) => pause(retries - 1), resetOnSuccess: true }),
    tap({ finalize: () => failingVar(others()) }),
  );
});

const http = { uri: '/graphql', fetch: fetchWithToken };

const reads = ApolloLink.split(
  isLongLived,
  new GraphQLWsLink(withResume(socket, { onLive: isLiveVar, heartbeat: 5000 })),
  new BatchHttpLink(http),
);

export const client = new ApolloClient({
  link: ApolloLink.split(
    ({ operationType }) => operationType === 'mutation',
    new HttpLink(http),
    keepTrying.concat(reads),
  ),
  cache: new InMemoryCache(),
});

/** The options of a live query. It needs no cache, and Apollo's deduplication would keep every result in memory. */
export const LIVE = { fetchPolicy: 'no-cache', context: { queryDeduplication: false } } as const;
