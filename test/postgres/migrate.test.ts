import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { Client } from 'pg';
import { expect, onTestFinished, test, vi } from 'vitest';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { createOutbox } from '../../src/postgres';
import { useServers } from './rig';

const { servers, setUp, openPool } = useServers();
const pubsub = new MemoryPubSub();
const noRelayIsConnected = async () =>
  (await servers.postgres.query(`SELECT FROM pg_stat_activity WHERE application_name LIKE '%pubsub relay'`))
    .length === 0;

test('servers may migrate at once and again, and no row is lost', async () => {
  const pool = openPool({ options: '-c default_transaction_isolation=serializable' });
  const migrate = () => createOutbox({ pool, pubsub, schema: 'shared' }).migrate();
  await Promise.all([migrate(), migrate(), migrate(), migrate()]);
  await pool.query(`SELECT shared.publish('a', '1')`);
  await migrate();
  expect((await pool.query('SELECT name FROM shared.outbox')).rows).toEqual([{ name: 'a' }]);
});

test('a newer format is refused, by a relay that is running too', async () => {
  const { outbox, addServer, pool, sql, errors, rows } = await setUp();
  await outbox.start();
  await pool.query(`UPDATE ${sql}.outbox_format SET version = 2`);
  await until(() => errors.length > 0);
  await pool.query(`SELECT ${sql}.publish('a', '1')`);
  expect(errors[0].message).toContain('has format 2');
  await expect(outbox.migrate()).rejects.toThrow('has format 2');
  await expect(addServer().outbox.start()).rejects.toThrow('has format 2');
  expect(await rows()).toHaveLength(1);
});

test('a dump of format 1 is relayed whole, and takes new rows', async () => {
  const url = await servers.postgres.createDatabase();
  const restorer = new Client(url);
  await restorer.connect();
  await restorer.query(readFileSync(join(__dirname, 'fixtures/outbox-1.sql'), 'utf8'));
  await restorer.end();
  const live = { invalidate: vi.fn(async () => {}) };
  const pool = openPool({ connectionString: url });
  const { outbox, pubsub, commit, collect, drained, rows } = await setUp({
    pool,
    live,
    schema: 'graphql_pubsub',
  });
  const revoke = vi.spyOn(pubsub, 'revoke');
  const { all } = await collect('durable');
  await commit((tx) => outbox.publish(tx, 'durable', 'new'));
  await outbox.start();
  await drained();
  expect(await all()).toEqual([{ from: 'TypeScript' }, { from: 'SQL' }, 'new']);
  expect(revoke.mock.calls).toEqual([[['user:7']]]);
  expect(live.invalidate.mock.calls).toEqual([[['Issue:1']]]);
  expect(await rows()).toMatchObject([{ name: 'large', set_aside: true }]);
});

test('the documented grants are enough, with a role that is set on connecting', async () => {
  const { sql, pool: owner, addServer, collect, drained } = await setUp();
  await owner.query(`
    CREATE ROLE app; CREATE ROLE visitor LOGIN NOINHERIT IN ROLE app;
    GRANT USAGE ON SCHEMA ${sql} TO app;
    GRANT SELECT, INSERT, UPDATE, DELETE ON ${sql}.outbox TO app;
    GRANT SELECT ON ${sql}.outbox_format TO app`);
  const pool = openPool({ connectionString: servers.postgres.url.replace('postgres@', 'visitor@') });
  pool.on('connect', (client) => void client.query('SET ROLE app'));
  const { outbox } = addServer({ pool });
  const { all } = await collect('durable');
  await outbox.migrate();
  await outbox.start();
  await pool.query(`SELECT ${sql}.publish('durable', '1')`);
  await drained();
  expect(await all()).toEqual([1]);
});

test('mistakes give clear errors', async () => {
  const pool = openPool();
  const create = (options: object) => createOutbox({ pool, pubsub, ...options });
  expect(() => (createOutbox as any)()).toThrow('The options of createOutbox must be an object');
  expect(() => create({ pool: new Client() })).toThrow('pool must be a Pool of pg');
  expect(() => create({ pubsub: {} })).toThrow('pubsub must be a RedisPubSub');
  expect(() => create({ live: true })).toThrow('live must be the result of createLive');
  expect(() => create({ schema: 'x'.repeat(64) })).toThrow('schema must be a name of 1 to 63 bytes');
  await pool.query('CREATE TABLE public.outbox (id int)');
  await expect(create({ schema: 'public' }).migrate()).rejects.toThrow('has another table named outbox');

  const outbox = create({ schema: 'late' });
  const client = await pool.connect();
  onTestFinished(() => client.release());
  await expect(outbox.start()).rejects.toThrow('Call migrate() first');
  await expect(outbox.publish(client, 'a', 1)).rejects.toThrow('Call migrate() first');
  await expect(outbox.revoke(client, 'a')).rejects.toThrow('Call migrate() first');
  await outbox.migrate();
  await Promise.all([outbox.start(), outbox.start()]);
  await Promise.all([outbox.close(), outbox.close()]);
  await expect(outbox.start()).rejects.toThrow('The outbox is closed');

  const unused = create({ schema: 'late' });
  await unused.close();
  await expect(unused.start()).rejects.toThrow('The outbox is closed');
  const interrupted = create({ schema: 'late' });
  await Promise.all([
    expect(interrupted.start()).rejects.toThrow('The outbox is closed'),
    interrupted.close(),
  ]);
  await until(noRelayIsConnected);
});

test('closing the engine stops its relay', async () => {
  const { outbox, pubsub, errors } = await setUp();
  await outbox.start();
  expect(await noRelayIsConnected()).toBe(false);
  await pubsub.close();
  await until(noRelayIsConnected);
  expect(errors).toEqual([]);
});
