// The server that writes and relays, and a client of the other server. Both run in the process of `sockets/clients.ts`, so
// that one clock times a commit from end to end.
import { EventEmitter, once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Address } from '../harness/row';
import { watch } from '../live/clients';

/** The durable topic of the subscription. */
export const TOPIC = 'issue.changed';
/** The two ways in which a client hears of a commit. */
export const OPERATIONS = {
  subscription: 'subscription { issue { version } }',
  'live query': 'query @live { issue { version } }',
};

/** So long that the relay is idle when each commit comes. */
const PAUSE_MS = 10;

interface Commits {
  database: string;
  operation: keyof typeof OPERATIONS;
  commits: number;
}

/** The commands for this writer and client. */
export function commitCommands(redis: Address, url: string) {
  return {
    /** Commits one change at a time. Gives the ms from sending each `COMMIT` until the client had its result. */
    async timeCommits({ database, operation, commits }: Commits): Promise<number[]> {
      const { RedisPubSub } = await import('graphql-redis-pubsub');
      const { createLive } = await import('graphql-redis-pubsub/live');
      const { createOutbox } = await import('graphql-redis-pubsub/postgres');
      const { Pool } = await import('pg');
      const pool = new Pool({ connectionString: database });
      const pubsub = new RedisPubSub({ connection: redis, durable: { topics: [TOPIC] } });
      const outbox = createOutbox({ pool, pubsub, live: createLive(pubsub) });
      await outbox.migrate();
      await outbox.start();

      const client = new EventEmitter();
      const started = once(client, operation === 'subscription' ? 'ready' : 'result');
      await watch(
        url,
        { query: OPERATIONS[operation] },
        ({ data }) => client.emit('result', data, performance.now()),
        {
          onReady: () => client.emit('ready'),
        },
      );
      await started;

      const tx = await pool.connect();
      const delays: number[] = [];
      while (delays.length < commits) {
        await sleep(PAUSE_MS);
        await tx.query('BEGIN');
        const [issue] = (await tx.query('UPDATE issues SET version = version + 1 RETURNING *')).rows;
        if (operation === 'subscription') await outbox.publish(tx, TOPIC, { issue });
        else await outbox.invalidate(tx, `Issue:${issue.id}`);
        const start = performance.now();
        const [[data, at]] = await Promise.all([once(client, 'result'), tx.query('COMMIT')]);
        if (data?.issue.version !== issue.version)
          throw new Error(`unexpected result ${JSON.stringify(data)}`);
        delays.push(at - start);
      }
      await outbox.close();
      return delays;
    },
  };
}
