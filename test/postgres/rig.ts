import { Pool, type PoolClient, type PoolConfig } from 'pg';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { type PostgresServer, startPostgres } from '../../devkit/postgres';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { RedisPubSub } from '../../src';
import { createOutbox } from '../../src/postgres';

/** One PostgreSQL and one Redis for a test file. Each `setUp` gets a schema and a prefix of its own on them. */
export function useServers() {
  const servers = {} as { postgres: PostgresServer; redis: RedisServer };
  let count = 0;
  beforeAll(async () => {
    [servers.postgres, servers.redis] = await Promise.all([startPostgres(), startRedis()]);
  }, 400_000);
  afterAll(() => Promise.all([servers.postgres?.stop(), servers.redis?.stop()]));

  function openPool(config: PoolConfig = {}) {
    const pool = new Pool({ connectionString: servers.postgres.url, ...config }).on('error', () => {});
    onTestFinished(() => pool.end());
    return pool;
  }

  async function setUp({
    engine = {} as any,
    schema = `test_${count + 1}`,
    pool = openPool(),
    live = undefined as any,
  } = {}) {
    const prefix = `test${++count}:`;
    const sql = `"${schema.replaceAll('"', '""')}"`;

    /** Another server of the same fleet. Its relay isn't started. */
    function addServer(options: { engine?: any; pool?: Pool; live?: any } = {}) {
      const errors: any[] = [];
      const pubsub = new RedisPubSub({
        connection: servers.redis.url,
        prefix,
        durable: { topics: ['durable*'] },
        onEvent: (event) => event.type === 'error' && errors.push(event.error),
        ...engine,
        ...options.engine,
      });
      const outbox = createOutbox({ pool: options.pool ?? pool, pubsub, schema, live: options.live });
      onTestFinished(async () => {
        await outbox.close();
        await pubsub.close();
      });
      return { pubsub, outbox, errors };
    }

    const server = addServer({ live });
    await server.outbox.migrate();
    const rows = async () => (await pool.query(`SELECT * FROM ${sql}.outbox ORDER BY id`)).rows;
    return {
      ...server,
      pool,
      sql,
      schema,
      prefix,
      addServer,
      rows,
      drained: () => until(async () => (await rows()).every((row) => row.set_aside), 'the outbox to drain'),
      commit: (work: (tx: PoolClient) => Promise<unknown>) => transact(pool, work, 'COMMIT'),
      rollBack: (work: (tx: PoolClient) => Promise<unknown>) => transact(pool, work, 'ROLLBACK'),
      /** Collects a topic's payloads. `all()` gives them once a last message has come through behind them. */
      async collect(topic: string, pubsub = server.pubsub) {
        const got: any[] = [];
        await pubsub.subscribe(topic, (payload) => void got.push(payload));
        async function all() {
          await pubsub.publish(topic, 'end');
          await until(() => got.at(-1) === 'end');
          got.pop();
          return got;
        }
        return { got, all };
      },
    };
  }

  return { servers, openPool, setUp };
}

async function transact(pool: Pool, work: (tx: PoolClient) => Promise<unknown>, ending: string) {
  const client = await pool.connect();
  try {
    await client.query('BEGIN');
    await work(client);
    await client.query(ending);
    client.release();
  } catch (error) {
    client.release(true);
    throw error;
  }
}

/** The numbers from 1 to `count`. */
export const upTo = (count: number) => Array.from({ length: count }, (_, index) => index + 1);
