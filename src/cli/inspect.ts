import type { EndReason, InspectedCause, InspectedSubscription, Inspection } from '../core/inspect/types';
import type { Arguments } from './arguments';
import { withEngine } from './connect';
import { notify, print, printTable } from './output';

/** One line of the table, by column. */
type TableLine = Record<string, unknown> & { cause: string };

const CAUSES: Record<InspectedCause, string> = {
  'never-read': 'Nobody has read the iterator, so it never subscribed',
  unconfirmed: "Redis hasn't confirmed the subscription",
  disconnected: 'Its server has lost the subscription at Redis',
  'revocations-unheard': 'Its guard holds events until the server has caught up with revocations',
  'check-pending': "Its guard's check hasn't answered",
  'check-failing': "Its guard's check throws or times out, and is being retried",
  'check-refused': "Its guard's check said no",
  'initial-pending': "initial, or the live query's first run, hasn't answered",
  'filter-pending': "An async filter hasn't answered",
  'map-pending': "map hasn't answered",
  throttled: 'A throttle holds the latest message',
  'socket-full': "The client doesn't read its socket",
  'not-reading': 'Messages wait unread, behind a slow client or a resolver that hangs',
  'all-filtered': 'Messages came, and its filter passed none',
  'no-messages': "Nothing was published since it subscribed. Compare its topics with the publisher's",
  overloaded: 'The server closed its socket for being over a limit',
  draining: 'The server closed its socket to shut down',
  disposed: 'The server was disposed of',
  crashed: 'The server closed its socket after an internal error',
};

const REASONS: Partial<Record<EndReason, string>> = {
  REVOKED: 'One of its tags was revoked',
  EXPIRED: 'Its access expired',
  CHECK_FAILED: "Its guard's check threw or timed out",
  QUEUE_OVERFLOW: 'It fell behind, and its queue overflowed',
  SUBSCRIBE_REFUSED: 'Redis refused the subscription. Run doctor',
  HISTORY_LOST: "History doesn't hold what it missed",
  returned: 'The client unsubscribed or left',
  aborted: 'Its signal was aborted',
  completed: 'It was complete',
  closed: 'The engine or its socket was closed',
  failed: "The application's map, initial or until threw",
};

/** Asks the fleet about its subscriptions. It fails unless every server has answered. */
export async function inspect(args: Arguments): Promise<boolean> {
  const inspection = await withEngine(args, { inspect: 'ask' }, async (pubsub) => {
    const result = await pubsub.inspect({ tag: args.tag, topic: args.topic });
    if (result.servers.length === 0)
      for (const { message } of (await pubsub.health()).problems) notify(message);
    return result;
  });
  if (args.json) print(JSON.stringify(inspection));
  else printInspection(inspection);
  const { servers, problem } = inspection;
  return problem === undefined && servers.length > 0 && !servers.some(({ missing }) => missing);
}

function printInspection({ servers, subscriptions, truncated, problem }: Inspection): void {
  printTable(
    servers.map(({ server, missing, matched }) => ({ server, matches: missing ? 'no answer' : matched })),
  );
  printTable(mergeRepeats(subscriptions.map(toRow)));
  if (truncated) print('More subscriptions match than are listed. Narrow the search with --tag or --topic.');
  if (problem !== undefined) print(problem);
  else if (servers.length === 0)
    print('No server answered. Each needs inspect: true, and the same prefix and sharded as this command.');
  else if (subscriptions.length === 0)
    print(
      "Nothing matches. The client isn't connected, has another tag or topic, or is on a server that didn't answer.",
    );
}

/** A client that is refused and tries again leaves the same row each time, which would bury the others. */
function mergeRepeats(rows: TableLine[]): TableLine[] {
  const repeats = new Map<string, { row: TableLine; count: number }>();
  for (const row of rows) {
    const key = JSON.stringify({ ...row, since: undefined });
    if (!repeats.has(key)) repeats.set(key, { row, count: 0 });
    repeats.get(key)!.count++;
  }
  return Array.from(repeats.values(), ({ row, count }) =>
    count > 1 ? { ...row, cause: `${row.cause} (${count} alike)`.trim() } : row,
  );
}

function explain({ cause, reason, pattern, topics }: InspectedSubscription): string {
  if (cause === 'no-messages' && !pattern && topics.some((topic) => topic.includes('*')))
    return 'Nothing has come. Without pattern: true, a * in a topic stands only for itself';
  // A server of a later release may know more causes.
  if (cause) return CAUSES[cause] ?? cause;
  return reason ? (REASONS[reason] ?? `It ended with ${reason}`) : '';
}

function toRow(subscription: InspectedSubscription): TableLine {
  const { server, kind, topics, tags, since, state } = subscription;
  const { received, filtered, dropped, queued, yielded } = subscription;
  return {
    server,
    kind,
    topics,
    tags,
    since: new Date(since).toISOString().replace('.000', ''),
    state,
    received,
    filtered,
    dropped,
    queued,
    yielded,
    cause: explain(subscription),
  };
}
