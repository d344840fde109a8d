// The table and its functions, in format 1. src/FORMATS.md specifies them.
import type { ClientBase, Pool } from 'pg';
import { INTERNAL_TOPIC_PREFIX } from '../core/reserved-names';
import { MAX_TAG_BYTES } from '../tags/read-tags';
import { noop } from '../util/promises';
import { quote } from '../util/quote';

const FORMAT = 1;
/** A commit that has added rows notifies this channel, with the name of their schema. */
export const CHANNEL = 'graphql_pubsub_outbox';
/** The first key of our advisory locks. The second is 0 for a migration, and a table's id for its relay. */
export const LOCK_CLASS = 0x67727073;

/** The PostgreSQL schema that holds one outbox. */
export class Schema {
  /** The name, quoted for SQL. */
  readonly sql: string;
  readonly table: string;

  constructor(readonly name: string) {
    this.sql = `"${name.replaceAll('"', '""')}"`;
    this.table = `${this.sql}.outbox`;
  }

  async migrate(pool: Pool): Promise<void> {
    const client = await pool.connect();
    // If the connection dies, the query rejects with the same error.
    client.on('error', noop);
    try {
      await client.query(
        `BEGIN ISOLATION LEVEL READ COMMITTED; SELECT pg_advisory_xact_lock(${LOCK_CLASS}, 0)`,
      );
      const { hasSchema, hasTable } = await this.inspect(client);
      // IF NOT EXISTS would need the right to create schemas even where this one exists.
      if (!hasSchema) await client.query(`CREATE SCHEMA ${this.sql}`);
      if (!hasTable) await client.query(definitions(this.sql));
      await client.query('COMMIT');
    } catch (error) {
      client.release(true);
      throw error;
    }
    client.off('error', noop).release();
  }

  /** Finds out what exists. It throws if that is not an outbox which this release can use. */
  async inspect(client: Pick<ClientBase, 'query'>): Promise<{ hasSchema: boolean; hasTable: boolean }> {
    const { rows } = await client.query<{ relname: string | null }>(
      `SELECT relname FROM pg_namespace LEFT JOIN pg_class
       ON relnamespace = pg_namespace.oid AND relname IN ('outbox', 'outbox_format') WHERE nspname = $1`,
      [this.name],
    );
    const has = (table: string): boolean => rows.some(({ relname }) => relname === table);
    if (has('outbox_format')) {
      const format = await client.query<{ version: unknown }>(
        `SELECT version FROM ${this.sql}.outbox_format`,
      );
      this.checkFormat(format.rows[0]?.version);
    } else if (has('outbox')) {
      throw new Error(`The schema ${quote(this.name)} has another table named outbox. Choose another schema`);
    }
    return { hasSchema: rows.length > 0, hasTable: has('outbox') };
  }

  checkFormat(version: unknown): void {
    if (Number(version) === FORMAT) return;
    throw new Error(
      `The outbox in ${quote(this.name)} has format ${Number(version)}, and this release knows only format ${FORMAT}. Upgrade graphql-redis-pubsub`,
    );
  }

  notMigrated(cause?: unknown): Error {
    return new Error(`The schema ${quote(this.name)} has no outbox. Call migrate() first`, { cause });
  }
}

/** The bodies find the table through their own `search_path`, so the schema's name is never inside a string. */
function definitions(schema: string): string {
  const define = (signature: string, body: string, result = 'void'): string => `
    CREATE OR REPLACE FUNCTION ${schema}.${signature} RETURNS ${result} LANGUAGE plpgsql
    SET search_path = pg_catalog, ${schema}, pg_temp AS $$ BEGIN ${body} END $$;`;
  const refuse = (condition: string, message: string): string =>
    `IF ${condition} THEN RAISE invalid_parameter_value USING MESSAGE = '${message}'; END IF;`;
  const forTags = (kind: string): string =>
    define(
      `${kind}(tags text[])`,
      `${refuse(
        `tags IS NULL OR EXISTS (SELECT FROM unnest(tags) tag WHERE tag IS NULL OR octet_length(tag) > ${MAX_TAG_BYTES})`,
        `A tag must not be null, and may have ${MAX_TAG_BYTES} bytes`,
      )}
      INSERT INTO outbox (kind, name, snapshot)
      SELECT '${kind}', unnest(tags), ${kind === 'revoke' ? 'pg_current_snapshot()' : 'NULL'};`,
    ) +
    // PostgreSQL takes a parameter without a type for text, and a list would then count as one tag that nobody holds.
    define(
      `${kind}(tag text)`,
      `${refuse(`tag LIKE '{%}'`, 'This tag looks like an array. Cast a list to text[], or write ARRAY[tag]')}
      PERFORM ${kind === 'revoke' ? '"revoke"' : kind}(ARRAY[tag]);`,
    );

  return `
    CREATE TABLE IF NOT EXISTS ${schema}.outbox_format (version integer PRIMARY KEY);
    INSERT INTO ${schema}.outbox_format VALUES (${FORMAT}) ON CONFLICT DO NOTHING;
    CREATE TABLE ${schema}.outbox (
      id bigint GENERATED ALWAYS AS IDENTITY,
      kind text COLLATE "C" NOT NULL,
      name text NOT NULL,
      body bytea,
      json text,
      publish_id uuid NOT NULL DEFAULT gen_random_uuid(),
      xid xid8 NOT NULL DEFAULT pg_current_xact_id(),
      snapshot pg_snapshot,
      created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
      set_aside boolean NOT NULL DEFAULT false,
      error text,
      PRIMARY KEY (set_aside, kind, id)
    ) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
    ${define('outbox_notify()', `PERFORM pg_notify('${CHANNEL}', TG_TABLE_SCHEMA); RETURN NULL;`, 'trigger')}
    CREATE TRIGGER notify AFTER INSERT OR UPDATE ON ${schema}.outbox EXECUTE FUNCTION ${schema}.outbox_notify();
    ${define(
      'publish(topic text, payload json)',
      `${refuse(
        `topic IS NULL OR starts_with(topic, '${INTERNAL_TOPIC_PREFIX}')`,
        `A topic must not be null, or start with ${INTERNAL_TOPIC_PREFIX}`,
      )}
      INSERT INTO outbox (kind, name, json) VALUES ('publish', topic, coalesce(payload::text, 'null'));`,
    )}
    ${define('publish(topic text, payload jsonb)', 'PERFORM publish(topic, payload::json);')}
    ${define('publish(topic text, payload text)', 'PERFORM publish(topic, payload::json);')}
    ${forTags('revoke')}
    ${forTags('invalidate')}`;
}
