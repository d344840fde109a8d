import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { upTo, useServers } from './rig';

const { servers, setUp, openPool } = useServers();
const RELAYS = `pg_stat_activity WHERE application_name = 'graphql-redis-pubsub relay'`;
const fill = (sql: string, topic: string, count: number) =>
  `SELECT count(${sql}.publish(${topic}, to_json(n))) FROM generate_series(1, ${count}) n`;

async function startProxy(target: { host: string; port: number }) {
  const proxy = await startRelay(target);
  onTestFinished(() => proxy.stop());
  return proxy;
}

async function ownRedis(...args: string[]) {
  const redis = await startRedis({ args });
  onTestFinished(() => redis.stop());
  return redis;
}

/** Makes the relay's DELETE fail, as if it died just after publishing. It returns the repair. */
async function breakDeleting(sql: string) {
  await servers.postgres.query(`
    CREATE FUNCTION ${sql}.fail() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'no deleting'; END $$;
    CREATE TRIGGER fail BEFORE DELETE ON ${sql}.outbox EXECUTE FUNCTION ${sql}.fail()`);
  return () => servers.postgres.query(`DROP FUNCTION ${sql}.fail CASCADE`);
}

describe('once and in order', () => {
  test('three relays share a backlog, with a pool of one connection', async () => {
    const { outbox, addServer, pool, sql, collect, drained } = await setUp({ pool: openPool({ max: 1 }) });
    const [durable, plain] = [await collect('durable'), await collect('plain')];
    await Promise.all([outbox, addServer().outbox, addServer().outbox].map((each) => each.start()));
    await pool.query(fill(sql, `CASE WHEN n % 2 = 0 THEN 'durable' ELSE 'plain' END`, 4000));
    await drained();
    expect(await durable.all()).toEqual(upTo(2000).map((n) => 2 * n));
    expect(await plain.all()).toEqual(upTo(2000).map((n) => 2 * n - 1));
  });

  test('a commit notifies the relay, which listens', async () => {
    const { outbox, pool, commit, schema } = await setUp();
    const queries = vi.spyOn((pool as any).Client.prototype, 'query');
    onTestFinished(() => queries.mockRestore());
    await outbox.start();
    const relay: any =
      queries.mock.contexts[queries.mock.calls.findIndex(([text]) => String(text).startsWith('LISTEN'))];
    const notified = new Promise((resolve) => relay.once('notification', resolve));
    await commit((tx) => outbox.publish(tx, 'plain', 1));
    expect(await notified).toMatchObject({ payload: schema });
  });

  test('a row that was published and not deleted is known long after dedupeWindow, and then forgotten', async () => {
    const engine = { durable: { topics: true, dedupeWindow: 1 } };
    const { outbox, addServer, commit, sql, prefix, errors, collect, drained } = await setUp({ engine });
    const { all } = await collect('durable');
    const repair = await breakDeleting(sql);
    await commit((tx) => outbox.publish(tx, 'durable', 1));
    await outbox.start();
    await until(() => errors.length > 0);
    await outbox.close();
    await repair();
    const idSets = async () => (await servers.redis.call<string[]>('KEYS', `${prefix}*ids*`)).length;
    expect(await idSets()).toBe(1);
    await addServer().outbox.start();
    await drained();
    expect(await all()).toEqual([1]);
    await until(async () => (await idSets()) === 0);
  });

  test('a relay whose delete has failed repeats neither a plain event nor a revocation', async () => {
    const { outbox, pubsub, commit, sql, errors, collect, drained } = await setUp();
    const revoke = vi.spyOn(pubsub, 'revoke');
    const { all } = await collect('plain');
    const repair = await breakDeleting(sql);
    await commit((tx) => outbox.publish(tx, 'plain', 1).then(() => outbox.revoke(tx, 'a')));
    await outbox.start();
    await until(() => errors.length > 0);
    await repair();
    await drained();
    expect(await all()).toEqual([1]);
    expect(revoke).toHaveBeenCalledOnce();
  });

  test('the rows of a table that was dropped and made again are no repeats', async () => {
    const { outbox, pool, commit, sql, collect, drained } = await setUp();
    const { all } = await collect('durable');
    await outbox.start();
    for (const n of [1, 2]) {
      await commit((tx) => outbox.publish(tx, 'durable', n));
      await drained();
      await pool.query(`DROP TABLE ${sql}.outbox`);
      await outbox.migrate();
    }
    expect(await all()).toEqual([1, 2]);
  });

  test('when Redis refuses the first part of a batch, the rest does not overtake it', async () => {
    const { outbox, pubsub, pool, sql, collect, drained, errors } = await setUp();
    const { all } = await collect('durable');
    await pool.query(fill(sql, `'durable'`, 900));
    const { requests } = (pubsub as any)[Symbol.for('graphql-redis-pubsub/internals/2')].hub.transport
      .publisher;
    vi.spyOn(requests, 'run').mockRejectedValueOnce(new Error('OOM command not allowed'));
    await outbox.start();
    await drained();
    expect(await all()).toEqual(upTo(900));
    expect(errors).toMatchObject([{ cause: { code: 'PUBLISH_REFUSED' } }]);
  });
});

describe('revocations', () => {
  /** Records what the relay hands over, and checks that nothing follows a revocation before it is confirmed. */
  async function record() {
    const steps: unknown[] = [];
    const rig = await setUp({
      engine: { serializer: (payload: unknown) => (steps.push(payload), JSON.stringify(payload)) },
      live: { invalidate: async (tags: string[]) => void steps.push(`invalidated ${tags.join()}`) },
    });
    const revoke = rig.pubsub.revoke.bind(rig.pubsub);
    rig.pubsub.revoke = (tags) => revoke(tags).then(() => void steps.push(`revoked ${String(tags)}`));
    const event = (n: number) => `SELECT ${rig.sql}.publish('durable', '${n}');`;
    return { ...rig, steps, event };
  }

  test('one keeps its place among the events of its own and other transactions', async () => {
    const { outbox, pool, sql, event, steps, drained } = await record();
    await pool.query(event(1));
    await pool.query(`${event(2)} SELECT ${sql}.invalidate('x'), ${sql}.revoke('a'); ${event(3)}`);
    await pool.query(`SELECT ${sql}.revoke(ARRAY['b', 'c'])`);
    await pool.query(event(4));
    await outbox.start();
    await drained();
    expect(steps).toEqual([1, 2, 'revoked a', 3, 'revoked b,c', 4, 'invalidated x']);
  });

  test('an event that was written before one and committed after it goes out after it', async () => {
    const { outbox, pool, commit, event, steps, drained } = await record();
    await pool.query(event(1));
    await commit(async (slow) => {
      await slow.query(event(2));
      await commit((tx) => outbox.revoke(tx, 'a'));
    });
    await outbox.start();
    await drained();
    expect(steps).toEqual([1, 'revoked a', 2]);
  });

  test('no event passes those that do not fit into one batch', async () => {
    const { outbox, pool, commit, event, steps, drained } = await record();
    await commit((tx) => outbox.revoke(tx, upTo(1500).map(String)));
    await pool.query(event(1));
    await outbox.start();
    await drained();
    expect(steps).toEqual([expect.stringMatching(/,1000$/), expect.stringMatching(/,1500$/), 1]);
  });
});

describe('rows that cannot go out', () => {
  test('one that never can is set aside, reported without its payload, and can be put back', async () => {
    const { outbox, addServer, pool, sql, errors, rows, collect, drained } = await setUp({
      engine: { maxMessageBytes: 50 },
    });
    const { got } = await collect('durable');
    const secret = 'secret'.repeat(10);
    for (const payload of [1, secret, 2])
      await pool.query(`SELECT ${sql}.publish('durable', $1)`, [JSON.stringify(payload)]);
    await pool.query(`SELECT ${sql}.publish('a__durable:1:', '3')`);
    await outbox.start();
    await until(() => errors.length === 2 && got.length === 2);
    expect(got).toEqual([1, 2]);
    expect(errors[0]).toMatchObject({
      code: 'MESSAGE_TOO_LARGE',
      message: expect.stringMatching(/^Row 2 .* set aside/),
    });
    expect(errors[0].message).not.toContain('secret');
    expect(await rows()).toMatchObject([
      { id: '2', set_aside: true, error: expect.stringContaining('62 bytes') },
      { id: '4' },
    ]);
    expect(await outbox.health()).toEqual({
      ok: false,
      problems: [{ code: 'OUTBOX_SET_ASIDE', message: 'Rows that were set aside: 2' }],
    });

    await outbox.close();
    await addServer({ engine: { maxMessageBytes: 100 } }).outbox.start();
    await pool.query(`UPDATE ${sql}.outbox SET set_aside = false WHERE id = 2`);
    await drained();
    await until(() => got.length === 3);
    expect(got).toEqual([1, 2, secret]);
  });

  test.each(['durable', 'plain'])("one over Redis's own limit is set aside, on a %s topic", async (topic) => {
    const redis = await ownRedis('--proto-max-bulk-len', '1mb');
    const { outbox, commit, rows, collect, drained } = await setUp({ engine: { connection: redis.url } });
    const { all } = await collect(topic);
    await commit(async (tx) => {
      for (const payload of [1, 'x'.repeat(1_100_000), 2]) await outbox.publish(tx, topic, payload);
    });
    await outbox.start();
    await drained();
    expect([...new Set(await all())]).toEqual([1, 2]);
    expect((await rows()).map(({ id }) => id)).toEqual(['2']);
  });

  test('a full Redis sets nothing aside, and a refused topic holds up no other', async () => {
    const redis = await ownRedis();
    const { outbox, pool, sql, errors, rows, collect, drained } = await setUp({
      engine: { connection: redis.url },
    });
    const [durable, plain] = [await collect('durable'), await collect('plain')];
    await redis.call('CONFIG', 'SET', 'maxmemory', 1);
    await pool.query(`${fill(sql, `'durable'`, 1200)}; ${fill(sql, `'plain'`, 1)}`);
    await outbox.start();
    await until(() => plain.got.length === 1);
    expect(errors[0].message).toContain('maxmemory');
    expect((await outbox.health()).problems).toMatchObject([{ code: 'OUTBOX_UNAVAILABLE' }]);
    await redis.call('CONFIG', 'SET', 'maxmemory', 0);
    await drained();
    expect(await durable.all()).toEqual(upTo(1200));
    expect(errors).toHaveLength(1);
    expect(await rows()).toEqual([]);
    await until(async () => (await outbox.health()).ok);
  });

  test('a relay without live leaves invalidations to one that has it, and says so when they are overdue', async () => {
    const { outbox, addServer, pool, sql, commit, collect, rows, drained, errors } = await setUp();
    const { got } = await collect('plain');
    await commit((tx) =>
      outbox.invalidate(tx, upTo(1100).map(String)).then(() => outbox.publish(tx, 'plain', 1)),
    );
    await pool.query(
      `UPDATE ${sql}.outbox SET created_at = now() - interval '1 hour' WHERE kind = 'invalidate'`,
    );
    await outbox.start();
    await until(async () => got.length === 1 && (await rows()).length === 1100 && errors.length > 0);
    expect(errors).toMatchObject([{ message: expect.stringContaining('option "live"') }]);
    expect((await outbox.health()).problems).toMatchObject([{ code: 'OUTBOX_DELAYED' }]);
    const invalidated: string[] = [];
    await addServer({
      live: { invalidate: async (tags: string[]) => void invalidated.push(...tags) },
    }).outbox.start();
    await drained();
    expect(invalidated).toEqual(upTo(1100).map(String));
  });
});

describe('faults', () => {
  test('the relay outlives its connection and a crash of PostgreSQL', async () => {
    const { outbox, commit, collect, drained } = await setUp();
    const { all } = await collect('durable');
    await outbox.start();
    await servers.postgres.query(`SELECT pg_terminate_backend(pid) FROM ${RELAYS}`);
    await commit((tx) => outbox.publish(tx, 'durable', 1));
    await servers.postgres.kill();
    expect((await outbox.health()).ok).toBe(false);
    await servers.postgres.start();
    await commit((tx) => outbox.publish(tx, 'durable', 2));
    await drained();
    expect(await all()).toEqual([1, 2]);
  });

  test('a relay that is cut off from Redis gives way, and sends nothing late', async () => {
    const proxy = await startProxy(servers.redis);
    const { outbox, addServer, commit, collect, drained } = await setUp();
    const cutOff = addServer({
      engine: { connection: `redis://${proxy.host}:${proxy.port}`, publishTimeout: 600_000 },
    });
    const { all } = await collect('plain');
    await cutOff.pubsub.publish('other', 0);
    proxy.retarget(await startProxy(servers.redis).then(async (dead) => (dead.vanish(), dead)));
    proxy.cut();
    await until(() => !cutOff.pubsub.stats().connected);
    await commit((tx) => outbox.publish(tx, 'plain', 1));
    await cutOff.outbox.start();
    await until(() => cutOff.pubsub.stats().pending > 0);
    await outbox.start();
    await drained();
    proxy.retarget(servers.redis);
    proxy.cut();
    await cutOff.pubsub.publish('other', 0);
    expect(await all()).toEqual([1]);
  });
});
