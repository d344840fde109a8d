import { fork } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { Cluster } from 'ioredis';
import { expect, onTestFinished, test } from 'vitest';
import { startPgBouncer } from '../../devkit/pgbouncer';
import { startCluster } from '../../devkit/redis-cluster';
import { until } from '../../devkit/until';
import { upTo, useServers } from '../postgres/rig';

const { servers, setUp, openPool } = useServers();
const durable = { topics: ['durable*'], dedupeWindow: 1 };

function forkRelay({ schema, prefix }: { schema: string; prefix: string }, freezes = false) {
  const engine = { connection: servers.redis.url, prefix, durable };
  const options = JSON.stringify({ database: servers.postgres.url, schema, engine, freezes });
  const execArgv = ['--require', 'tsx/cjs', '--max-old-space-size=64'];
  const child = fork(join(__dirname, 'outbox-relay.ts'), [options], { execArgv });
  onTestFinished(() => void child.kill('SIGKILL'));
  return child;
}

test('behind PgBouncer in transaction mode, relays poll and leave nothing on a session', async () => {
  const bouncer = await startPgBouncer(servers.postgres.url);
  onTestFinished(() => bouncer.stop());
  const { outbox, addServer, pool, commit, collect, drained, errors } = await setUp({
    pool: openPool({ connectionString: bouncer.url }),
  });
  const { all } = await collect('plain');
  const other = addServer();
  await Promise.all([outbox.start(), other.outbox.start()]);
  for (const n of upTo(20)) {
    await commit((tx) => outbox.publish(tx, 'plain', n));
    if (n % 5 === 0) await drained();
  }
  expect(await all()).toEqual(upTo(20));
  expect([...errors, ...other.errors]).toEqual([]);

  await Promise.all([outbox.close(), other.outbox.close()]);
  const state = `SELECT (SELECT count(*) FROM pg_listening_channels())::int AS channels,
    (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory')::int AS locks, current_setting('enable_seqscan') AS scans`;
  for (const _ of upTo(20))
    expect((await pool.query(state)).rows).toEqual([{ channels: 0, locks: 0, scans: 'on' }]);
});

test('a relay that freezes within a batch loses its turn, and repeats nothing when it wakes after dedupeWindow', async () => {
  const rig = await setUp({ engine: { durable } });
  const { got, all } = await rig.collect('durable');
  await rig.pool.query(`SELECT ${rig.sql}.publish('durable', to_json(n)) FROM generate_series(1, 900) n`);
  const frozen = forkRelay(rig, true);
  await until(() => got.length > 0, 'the first part', 60_000);
  await rig.outbox.start();
  await until(() => got.length >= 900, 'the other relay to take over', 60_000);
  await rig.drained();
  await rig.outbox.close();
  await until(async () => (await servers.redis.call('KEYS', `${rig.prefix}*:ids:*`)).length === 0);

  frozen.kill('SIGCONT');
  await once(frozen, 'message');
  await rig.commit((tx) => rig.outbox.publish(tx, 'durable', 901));
  await rig.drained();
  expect(await all()).toEqual(upTo(901));
});

test.each([false, true])(
  'on a Cluster (sharded: %s), a removed member gets nothing that commits later',
  async (sharded) => {
    const cluster = await startCluster();
    const clients = upTo(4).map(() => new Cluster(cluster.seeds));
    onTestFinished(async () => {
      for (const client of clients) client.disconnect();
      await cluster.stop();
    });
    const engine = () => ({
      connection: undefined,
      publisher: clients.pop(),
      subscriber: clients.pop(),
      sharded,
    });
    const { outbox, addServer, commit, collect } = await setUp({ engine: engine() });
    const { pubsub } = addServer({ engine: engine() });
    await outbox.start();
    for (const n of upTo(10)) {
      const topic = `durable.${n}`;
      const { got } = await collect(topic, pubsub);
      const member = pubsub.asyncIterator(topic).guard({ tags: [`user:${n}`] });
      await member.ready();
      const ended = expect(member.next()).rejects.toMatchObject({ code: 'REVOKED' });
      await commit((tx) => outbox.revoke(tx, `user:${n}`).then(() => outbox.publish(tx, topic, n)));
      await ended;
      await until(() => got.length === 1);
    }
  },
);

test('a million rows go out in order from a 64 MB heap, and each is read a fixed number of times', async () => {
  const count = 1_000_000;
  const rig = await setUp({ engine: { durable } });
  const { pool, sql, schema } = rig;
  // The statistics of an empty table tempt the planner to sort all of it for each batch.
  await pool.query(`ALTER TABLE ${sql}.outbox SET (autovacuum_enabled = false); ANALYZE ${sql}.outbox`);
  await pool.query(`INSERT INTO ${sql}.outbox (kind, name, json)
    SELECT 'publish', 'durable', n FROM generate_series(1, ${count}) n`);
  let [received, misplaced] = [0, 0];
  await rig.pubsub.subscribe('durable', (n) => {
    if (n !== ++received) misplaced++;
  });
  const relay = forkRelay(rig);
  await until(() => received >= count || relay.signalCode || relay.exitCode !== null, 'the backlog', 540_000);
  expect({ received, misplaced }).toEqual({ received: count, misplaced: 0 });

  const statistics = `SELECT (seq_tup_read + idx_tup_fetch)::float8 AS reads FROM pg_stat_user_tables
    WHERE schemaname = $1 AND relname = 'outbox' AND n_tup_del = ${count}`;
  const { reads } = await until(
    async () => (await pool.query(statistics, [schema])).rows[0],
    'statistics',
    60_000,
  );
  expect(reads).toBeLessThan(3 * count);
}, 600_000);
