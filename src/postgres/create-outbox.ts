import type { Pool } from 'pg';
import { toError } from '../core/events';
import { type HealthProblem, PROBE_TIMEOUT_MS } from '../core/health';
import { type Hub, toTopic } from '../core/hub';
import { checkNotInternal } from '../core/reserved-names';
import { withHeader } from '../core/trace-header';
import type { AnyPubSub } from '../engine';
import { accessTo } from '../subscription/engine-access';
import { readTags } from '../tags/read-tags';
import { withoutContext } from '../util/async-context';
import { anObject, check, checkOptions, isObject, misuse, type Rule } from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
import { within } from '../util/promises';
import { checkSize, messageLimit } from './batch';
import { withQueryTimeout } from './connection';
import { outboxClosedError, Relay } from './relay';
import { Schema } from './schema';
import { isOverdue, OVERDUE_SECONDS } from './turn';
import type { EventsOf, Outbox, OutboxHealth, OutboxOptions, Queryable } from './types';

const OPTION_KEYS = ['pool', 'pubsub', 'live', 'schema'];
/** PostgreSQL's codes for a missing table and a missing schema. */
const NOT_MIGRATED = new Set<unknown>(['42P01', '3F000']);

const CURES = {
  OUTBOX_UNAVAILABLE: 'Check that PostgreSQL and Redis can be reached, and that migrate() has run',
  OUTBOX_DELAYED:
    "See the relays' error events, and give the option live to a started outbox if rows invalidate",
};

const aPool: Rule = {
  expected: 'a Pool of pg',
  test: (value) => isObject(value) && 'totalCount' in value && isObject(value.options),
};

const RULES: Record<string, Rule> = {
  live: {
    expected: 'the result of createLive',
    test: (value) => isObject(value) && typeof value.invalidate === 'function',
  },
  schema: {
    expected: 'a name of 1 to 63 bytes',
    test: (value) =>
      typeof value === 'string' && isStorable(value) && value !== '' && Buffer.byteLength(value) < 64,
  },
};

/** Makes an outbox. It does nothing until one of its methods is called. */
export function createOutbox<PubSub extends AnyPubSub>(
  options: OutboxOptions<PubSub>,
): Outbox<EventsOf<PubSub>> {
  check('The options of createOutbox', options, anObject);
  warnOfMisspeltKeys(options, OPTION_KEYS);
  check('pool', options.pool, aPool);
  checkOptions(options, RULES);
  const { pubsub, live } = options;
  const { hub } = accessTo(pubsub);
  const pool = options.pool as Pool;
  const schema = new Schema(options.schema ?? 'graphql_pubsub');
  const relay = new Relay(pool, schema, {
    hub,
    revoke: (tags) => pubsub.revoke(tags),
    invalidate: live ? (tags) => live.invalidate(tags) : undefined,
  });
  let started: Promise<void> | undefined;

  async function write(tx: Queryable, text: string, values: unknown[]): Promise<void> {
    if (typeof (tx as Partial<Queryable> | undefined)?.query !== 'function')
      throw misuse(
        'tx',
        "a client with query(text, values). In an ORM's transaction, call the SQL functions",
        tx,
      );
    if ('totalCount' in tx)
      throw new TypeError(
        "tx is a pool, whose queries run outside your transaction. Pass the transaction's client",
      );
    try {
      await tx.query(text, values);
    } catch (error) {
      throw isObject(error) && NOT_MIGRATED.has(error.code) ? schema.notMigrated(error) : error;
    }
  }

  async function writeTags(tx: Queryable, kind: 'revoke' | 'invalidate', given: unknown): Promise<void> {
    const tags = readTags(given);
    if (!tags.every(isStorable))
      throw new TypeError('A tag must not contain NUL or half of a surrogate pair');
    await write(tx, `SELECT ${schema.sql}.${kind}($1::text[])::text`, [tags]);
  }

  async function health(): Promise<OutboxHealth> {
    const problems = await withQueryTimeout(findProblems(pool, schema)).catch((error: unknown) => [
      outboxUnavailable(toError(error)),
    ]);
    if (relay.failure && !relay.isClosed) problems.push(outboxUnavailable(relay.failure));
    return { ok: problems.length === 0, problems };
  }

  /** A row that was set aside stops no other, so it must not make every server unready. */
  async function probe(): Promise<HealthProblem[]> {
    const result = health();
    const problems = (await within(PROBE_TIMEOUT_MS, result))
      ? (await result).problems
      : [outboxUnavailable(new Error(`PostgreSQL has not answered within ${PROBE_TIMEOUT_MS} ms`))];
    return problems.flatMap(({ code, message }) =>
      code === 'OUTBOX_SET_ASIDE' ? [] : { code, message: `${message}. ${CURES[code]}.` },
    );
  }

  return {
    migrate: () => schema.migrate(pool),
    start() {
      if (relay.isClosed) return Promise.reject(outboxClosedError());
      return (started ??= withoutContext(() => relay.start()).then(
        () => {
          if (!relay.isClosed) hub.health.watch('the outbox', probe);
        },
        (error: unknown) => {
          started = undefined;
          throw error;
        },
      ));
    },
    close() {
      hub.health.unwatch(probe);
      relay.close();
      return relay.ended();
    },
    // The payload is encoded here, so the row holds the very bytes that `pubsub.publish` would have sent.
    async publish(tx, trigger, payload) {
      const topic = readTopic(hub, trigger);
      const trace = hub.tracer?.startPublish(topic);
      try {
        const body = Buffer.from(
          withHeader(hub.codec.encode(payload, topic), payload, trace?.header, messageLimit(hub)),
        );
        checkSize(hub, topic, body.length);
        await write(tx, `INSERT INTO ${schema.table} (kind, name, body) VALUES ('publish', $1, $2)`, [
          topic,
          body,
        ]);
        trace?.confirm();
      } catch (error) {
        trace?.fail(error);
        throw error;
      }
    },
    revoke: (tx, tags) => writeTags(tx, 'revoke', tags),
    invalidate: (tx, tags) => writeTags(tx, 'invalidate', tags),
    health,
  };
}

function readTopic(hub: Hub, trigger: unknown): string {
  const topic = toTopic(trigger).toWellFormed();
  checkNotInternal(topic);
  if (!isStorable(topic)) throw new TypeError('A topic must not contain NUL');
  // This throws for the names that durable topics reserve.
  hub.isDurable(topic);
  return topic;
}

/** Whether a text column would give this string back. */
function isStorable(text: string): boolean {
  return text.isWellFormed() && !text.includes('\0');
}

function outboxUnavailable({ message }: Error): OutboxHealth['problems'][number] {
  return { code: 'OUTBOX_UNAVAILABLE', message };
}

async function findProblems(pool: Pool, { table }: Schema): Promise<OutboxHealth['problems']> {
  const { rows } = await pool.query<OutboxHealth['problems'][number]>(`
    SELECT 'OUTBOX_DELAYED' AS code, format('Rows of kind %s have waited for over ${OVERDUE_SECONDS} s', wanted) AS message
    FROM unnest(ARRAY['publish', 'revoke', 'invalidate']) wanted
    WHERE ${isOverdue(table, 'wanted')}
    UNION ALL
    SELECT 'OUTBOX_SET_ASIDE', format('Rows that were set aside: %s', count(*)) FROM ${table} WHERE set_aside
    HAVING count(*) > 0`);
  return rows;
}
