import { GraphQLError } from 'graphql';
import pg from 'pg';
import { setting } from './settings';

export const pool = new pg.Pool({
  connectionString: setting('DATABASE_URL'),
  connectionTimeoutMillis: 5000,
  query_timeout: 10_000,
});

// Without these listeners, a lost connection would end the process, whether it is idle or in use.
pool.on('error', (error) => console.error(`PostgreSQL: ${error.message}`));
pool.on('connect', (client) => client.on('error', () => {}));

/** PostgreSQL's own messages are for the log, and not for clients. */
function hide(error: Error & { code?: string }): never {
  if (error instanceof GraphQLError) throw error;
  // These two classes of code are for a bad value and for a broken constraint.
  if (/^2[23]/.test(error.code ?? ''))
    throw new GraphQLError('That input is not valid', { extensions: { code: 'BAD_USER_INPUT' } });
  console.error(`PostgreSQL: ${error.message}`);
  throw new GraphQLError('The database is unavailable');
}

export async function select<Row extends pg.QueryResultRow>(text: string, values: unknown[] = []) {
  return (await pool.query<Row>(text, values).catch(hide)).rows;
}

export async function transaction(work: (tx: pg.PoolClient) => Promise<void>) {
  const tx = await pool.connect().catch(hide);
  try {
    await tx.query('begin');
    await work(tx);
    await tx.query('commit');
    tx.release();
  } catch (error) {
    // Closing the connection rolls back, whatever state it is in.
    tx.release(true);
    hide(error as Error);
  }
}
