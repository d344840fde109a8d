import { randomUUID } from 'node:crypto';
import type { RedisPubSub } from 'graphql-redis-pubsub';
import { Pool } from 'pg';
import type { Address, Contender } from '../harness/row';
import { type Message, message } from '../workloads/message';

/** Where the rows on the outbox find their servers. */
export interface Stores {
  redis: Address;
  /** The URL of PostgreSQL. */
  database: string;
}

/** An outbox and its relay. */
export type Relay = (
  pool: Pool,
  pubsub: RedisPubSub,
) => Promise<{
  /** Commits one event for each payload, in order. */
  add(topic: string, payloads: string[]): Promise<unknown>;
  /** Relays until `delivered` has resolved and the table is empty. */
  drain(delivered: Promise<void>): Promise<void>;
}>;

const EACH_PAYLOAD = 'FROM unnest($2::text[]) payload';

/** `createOutbox`. The time includes the relay's connecting and closing. */
export const ourRelay: Relay = async (pool, pubsub) => {
  const { createOutbox } = await import('graphql-redis-pubsub/postgres');
  await createOutbox({ pool, pubsub }).migrate();
  return {
    add: (topic, payloads) =>
      pool.query(`SELECT count(graphql_pubsub.publish($1, payload::json)) ${EACH_PAYLOAD}`, [
        topic,
        payloads,
      ]),
    async drain(delivered) {
      const outbox = createOutbox({ pool, pubsub });
      await Promise.all([outbox.start(), delivered]);
      await outbox.close();
      if ((await pool.query('SELECT FROM graphql_pubsub.outbox LIMIT 1')).rowCount)
        throw new Error('rows are left');
    },
  };
};

/** The usual hand-written relay: it reads 100 rows, and publishes and deletes one after the other. */
export const rowByRow: Relay = async (pool, pubsub) => {
  await pool.query(`CREATE TABLE IF NOT EXISTS outbox (
    position BIGSERIAL PRIMARY KEY, id TEXT NOT NULL UNIQUE, topic TEXT NOT NULL, payload TEXT NOT NULL)`);
  return {
    add: (topic, payloads) =>
      pool.query(
        `INSERT INTO outbox (id, topic, payload) SELECT gen_random_uuid(), $1, payload ${EACH_PAYLOAD}`,
        [topic, payloads],
      ),
    async drain(delivered) {
      for (;;) {
        const { rows } = await pool.query(
          'SELECT id, topic, payload FROM outbox ORDER BY position LIMIT 100',
        );
        if (rows.length === 0) return delivered;
        for (const { id, topic, payload } of rows) {
          await pubsub.publish(topic, JSON.parse(payload), { id });
          await pool.query('DELETE FROM outbox WHERE id = $1', [id]);
        }
      }
    },
  };
};

/**
 * Events a second from a backlog of this size to a subscriber of their durable topic, who checks their order. Further
 * backlogs follow until the sample's time has been counted. Writing them isn't timed. `options` are those of
 * the connections to PostgreSQL.
 */
export function eventsPerSecond(relay: Relay, backlog: number, options?: string): Contender<Stores> {
  return async ({ servers, duration }) => {
    const { RedisPubSub } = await import('graphql-redis-pubsub');
    const pubsub = new RedisPubSub({
      connection: servers.redis,
      durable: { topics: ['issue.*'], maxLength: backlog },
    });
    const pool = new Pool({ connectionString: servers.database, options });
    const outbox = await relay(pool, pubsub);
    const payloads = Array.from({ length: backlog }, (_, seq) => JSON.stringify(message(seq)));
    let [events, ms] = [0, 0];
    while (ms < duration) {
      const topic = `issue.${randomUUID()}`;
      const iterator = pubsub.asyncIterableIterator<Message>(topic);
      await Promise.all([iterator.ready(), outbox.add(topic, payloads)]);
      const start = performance.now();
      await outbox.drain(read(iterator, backlog));
      ms += performance.now() - start;
      events += backlog;
    }
    await Promise.all([pubsub.close(), pool.end()]);
    return { value: (events * 1000) / ms };
  };
}

async function read(messages: AsyncIterable<Message>, count: number): Promise<void> {
  let next = 0;
  for await (const { seq } of messages) {
    if (seq !== next) throw new Error(`event ${seq} came in place of ${next}`);
    if (++next === count) return;
  }
  throw new Error('the subscription ended');
}
