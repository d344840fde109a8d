import type { PubSubErrorCode } from '../../errors';

/** Which subscriptions `inspect` lists. With both, one must match both, and with neither, all are listed. */
export interface InspectQuery {
  /** A tag of the subscription's guard, or of its socket's. */
  tag?: string | number | undefined;
  /** A topic as it is published. A subscription to a Redis pattern that matches it is listed too. */
  topic?: string | number | undefined;
}

/** What `inspect` gives. It holds no payload. */
export interface Inspection {
  servers: InspectedServer[];
  subscriptions: InspectedSubscription[];
  /** Whether more subscriptions match than are listed. */
  truncated: boolean;
  /** Set if the other servers couldn't be asked or counted, so that `servers` may lack some. */
  problem?: string;
}

/** One engine. */
export interface InspectedServer {
  /** The host's name, the process id and a random part. */
  server: string;
  /** Whether it was running within the last minute, and hasn't answered. */
  missing: boolean;
  /** How many of its subscriptions match, listed or not. */
  matched: number;
}

/** One subscription or guarded socket. `received` is the sum of the other four counts. */
export interface InspectedSubscription {
  server: string;
  kind: 'iterator' | 'listener' | 'socket' | 'live-query';
  topics: string[];
  /** Set if its topics are Redis patterns. */
  pattern?: true | undefined;
  /** Those of its own guard, and of its socket's. */
  tags: string[];
  /** When it was made, in ms since 1970, rounded down to a second. */
  since: number;
  state: 'subscribing' | 'checking' | 'held' | 'replaying' | 'live' | 'ended';
  /** What keeps events from the subscriber, if anything does. */
  cause?: InspectedCause | undefined;
  /** The messages of its topics that have reached this server for it. */
  received: number;
  /** Those that a filter has turned down or thrown over. */
  filtered: number;
  /** Those that a throttle has replaced, or that were lost to an overflow or to its end. */
  dropped: number;
  /** Those that are still unread. */
  queued: number;
  /** Those that its reader has taken. The values of `initial` aren't messages, and don't count. */
  yielded: number;
  /** Why it ended. */
  reason?: EndReason | undefined;
  /** When it ended, in ms since 1970. */
  endedAt?: number | undefined;
}

/** What keeps events from a subscriber. Later releases may add causes. */
export type InspectedCause =
  | 'never-read'
  | 'unconfirmed'
  | 'disconnected'
  | 'revocations-unheard'
  | 'check-pending'
  | 'check-failing'
  | 'check-refused'
  | 'initial-pending'
  | 'filter-pending'
  | 'map-pending'
  | 'throttled'
  | 'socket-full'
  | 'not-reading'
  | 'all-filtered'
  | 'no-messages'
  | 'overloaded'
  | 'draining'
  | 'disposed'
  | 'crashed';

/** Why a subscription ended. `'failed'` stands for an error of the application's own, such as one that `map` threw. */
export type EndReason = PubSubErrorCode | 'returned' | 'aborted' | 'completed' | 'closed' | 'failed';
