import type { Pool, PoolClient, PoolConfig, QueryResult } from 'pg';
import { noop, within } from '../util/promises';
import { CHANNEL, type Schema } from './schema';

const TIMEOUT_MS = 15_000;
const GOODBYE_MS = 1000;

/**
 * The relay's own connection. It isn't the application's pool that lends it, so a relay that listens or waits for
 * Redis starves no request, and a busy pool delays no event.
 */
export class RelayConnection {
  /** Whether a commit wakes the relay. */
  isListening = false;
  private closing: Promise<unknown> | undefined;

  private constructor(
    private readonly pool: Pool,
    private readonly client: PoolClient,
  ) {}

  /** `wake` is called after a commit that has added rows, and when the connection dies. */
  static async open(template: Pool, schema: Schema, wake: () => void): Promise<RelayConnection> {
    const pool = new (template.constructor as new (options: PoolConfig) => Pool)({
      ...template.options,
      // The pool hides this property from a spread.
      password: template.options.password,
      application_name: 'graphql-redis-pubsub relay',
      connectionTimeoutMillis: template.options.connectionTimeoutMillis || TIMEOUT_MS,
    });
    // Applications set their role in such a listener.
    for (const listener of template.listeners('connect')) pool.on('connect', listener as () => void);
    const client = await pool.on('error', noop).connect();
    client.on('error', wake).on('notification', ({ payload }) => payload === schema.name && wake());
    const connection = new RelayConnection(pool, client);
    try {
      if (!(await withQueryTimeout(schema.inspect(client))).hasTable) throw schema.notMigrated();
      await connection.listen();
      return connection;
    } catch (error) {
      await connection.close();
      throw error;
    }
  }

  /** Runs one or more statements in one round trip, and gives the rows of the last. */
  async query<Row>(text: string, values?: unknown[]): Promise<Row[]> {
    const results: QueryResult[] = [await withQueryTimeout(this.client.query(text, values))].flat();
    return results.at(-1)!.rows as Row[];
  }

  /** This also ends its transaction, and with that the relay's turn. */
  close(): Promise<unknown> {
    if (!this.closing) this.client.release(true);
    return (this.closing ??= within(GOODBYE_MS, this.pool.end()));
  }

  /**
   * A pooler makes up the process id that it gives its clients. Behind one, LISTEN would stay on a session that
   * other clients get next, so it isn't sent.
   */
  private async listen(): Promise<void> {
    const [backend] = await this.query<{ pid: string }>('SELECT pg_backend_pid()::text AS pid');
    if (Number(backend!.pid) !== (this.client as { processID?: number }).processID) return;
    this.isListening = await this.query(`LISTEN ${CHANNEL}`).then(
      () => true,
      () => false,
    );
  }
}

/** A connection that was cut off silently would otherwise be waited on for ever. */
export async function withQueryTimeout<Result>(query: Promise<Result>): Promise<Result> {
  if (await within(TIMEOUT_MS, query)) return query;
  throw new Error(`PostgreSQL has not answered within ${TIMEOUT_MS} ms`);
}
