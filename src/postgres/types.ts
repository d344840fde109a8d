import type { AnyPubSub } from '../engine';
import type { PayloadOf, Selector, TopicOf } from '../event-map';

/** Runs SQL with `$1` parameters, as a client of `pg` does. */
export interface Queryable {
  query(text: string, values: unknown[]): PromiseLike<unknown>;
}

/** A `Pool` of `pg`. It is described here so that the types compile without `@types/pg`. */
export interface PostgresPool extends Queryable {
  readonly totalCount: number;
  connect(): Promise<unknown>;
}

/** An engine's event map. Inference goes astray for an engine without one, which is known by taking any topic. */
export type EventsOf<PubSub> = PubSub extends {
  publish: (topic: 'any topic at all', payload: symbol) => unknown;
}
  ? unknown
  : PubSub extends AnyPubSub<infer Events>
    ? Events
    : unknown;

/** Options of `createOutbox`. */
export interface OutboxOptions<PubSub extends AnyPubSub = AnyPubSub> {
  /** The relay takes no connection from it, but opens one more with the same settings. */
  pool: PostgresPool;
  pubsub: PubSub;
  /** The result of `createLive`. A relay without it leaves invalidations to the relays that have it. */
  live?: { invalidate(tags: string[]): Promise<void> } | undefined;
  /** Holds the table and the functions. Engines with different prefixes need one each. Default: `graphql_pubsub`. */
  schema?: string | undefined;
}

/** What keeps rows from going out, if anything does. */
export interface OutboxHealth {
  ok: boolean;
  problems: { code: 'OUTBOX_UNAVAILABLE' | 'OUTBOX_DELAYED' | 'OUTBOX_SET_ASIDE'; message: string }[];
}

/** Makes events, revocations and invalidations part of a PostgreSQL transaction, and relays those that commit. */
export interface Outbox<Events = unknown> {
  /** Creates the table and the SQL functions unless they exist. Any number of servers may call it at once. */
  migrate(): Promise<void>;
  /** Starts this server's relay. It rejects if PostgreSQL can't be used now, and later faults are waited out. */
  start(): Promise<void>;
  /** Stops the relay for good, after the batch in hand. It never rejects, and leaves the pool and the engine open. */
  close(): Promise<void>;
  /** Publishes a payload if the transaction commits. It rejects if the payload can't be encoded or is too large. */
  publish<T extends Selector<Events>>(
    tx: Queryable,
    topic: TopicOf<Events, T>,
    payload: PayloadOf<Events, T>,
  ): Promise<void>;
  /** Calls the engine's `revoke` if the transaction commits, before anything that commits later is published. */
  revoke(tx: Queryable, tags: string | readonly string[]): Promise<void>;
  /** Calls `live.invalidate` if the transaction commits. */
  invalidate(tx: Queryable, tags: string | readonly string[]): Promise<void>;
  /** Looks in the table for rows that are overdue or set aside. It never rejects. */
  health(): Promise<OutboxHealth>;
}
