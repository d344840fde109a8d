import { Pool } from 'pg';
import type { Contender } from '../harness/row';
import { ourLive } from '../live/servers';
import { startClients } from '../sockets/rig';
import { type OPERATIONS, TOPIC } from './clients';
import type { Stores } from './relay';

const SCHEMA = `
  type Issue { id: ID!, version: Int! }
  type Query { issue: Issue! }
  type Subscription { issue: Issue! }
`;
const RUN_UP_COMMITS = 100;
const COMMITS = 500;

/** The median ms from `COMMIT` on another server, which also relays, to a client of the server in this process. */
export function commitToClient(operation: keyof typeof OPERATIONS): Contender<Stores> {
  return async ({ servers: { redis, database }, warmUp }) => {
    const pool = new Pool({ connectionString: database });
    await pool.query('CREATE TABLE IF NOT EXISTS issues AS SELECT 1 AS id, 0 AS version');
    const server = await ourLive(redis, SCHEMA, (schema) => {
      schema.getQueryType()!.getFields().issue!.resolve = async () =>
        (await pool.query('SELECT * FROM issues')).rows[0];
      schema.getSubscriptionType()!.getFields().issue!.subscribe = () => server.pubsub.asyncIterator(TOPIC);
    });
    const clients = startClients(redis, server.url);
    try {
      await clients.ready;
      const commits = RUN_UP_COMMITS + (warmUp ? 1 : COMMITS);
      const delays = (await clients.ask('timeCommits', { database, operation, commits })).slice(
        RUN_UP_COMMITS,
      );
      const percentile = (share: number) => delays.sort((a, b) => a - b)[Math.floor(delays.length * share)]!;
      return { value: percentile(0.5), extras: { 'ms at p99': percentile(0.99) } };
    } finally {
      await clients.stop();
      await Promise.all([server.close(), pool.end()]);
    }
  };
}
