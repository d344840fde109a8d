import { sql as drizzleSql } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { pack, unpack } from 'msgpackr';
import superjson from 'superjson';
import { expect, expectTypeOf, test } from 'vitest';
import { until } from '../../devkit/until';
import { type AnyPubSub, dateReviver, MemoryPubSub } from '../../src';
import { createOutbox, type Outbox } from '../../src/postgres';
import { useServers } from './rig';

const { setUp, openPool } = useServers();

test.each(['durable', 'plain'])(
  'on a %s topic, what commits arrives in order and what rolls back never does',
  async (topic) => {
    const { outbox, commit, rollBack, collect, drained, errors } = await setUp();
    const { all } = await collect(topic);
    await outbox.start();
    await rollBack((tx) => outbox.publish(tx, topic, 'rolled back'));
    await commit(async (tx) => {
      await outbox.publish(tx, topic, 1);
      await tx.query('SAVEPOINT part');
      await outbox.publish(tx, topic, 'undone');
      await tx.query('ROLLBACK TO part');
      await outbox.publish(tx, topic, 2);
    });
    await commit((tx) => outbox.publish(tx, topic, 3));
    await drained();
    expect(await all()).toEqual([1, 2, 3]);
    expect(errors).toEqual([]);
  },
);

test('a trigger publishes, revokes and invalidates, whatever the search path is', async () => {
  const invalidated: string[] = [];
  const live = { invalidate: async (tags: string[]) => void invalidated.push(...tags) };
  const { outbox, pubsub, pool, sql, commit, collect, drained } = await setUp({ live });
  await pool.query(`
    CREATE TABLE ${sql}.members (id int, name text);
    CREATE FUNCTION ${sql}.announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      PERFORM ${sql}.publish('durable', to_jsonb(NEW));
      PERFORM ${sql}.revoke('user:' || NEW.id);
      PERFORM ${sql}.invalidate(ARRAY['Member:' || NEW.id, 'Query.members']);
      RETURN NULL;
    END $$;
    CREATE TRIGGER announce AFTER INSERT ON ${sql}.members FOR EACH ROW EXECUTE FUNCTION ${sql}.announce()`);
  const { all } = await collect('durable');
  const guarded = pubsub.asyncIterator('other').guard({ tags: ['user:7'] });
  await guarded.ready();
  await outbox.start();
  await commit((tx) =>
    tx.query(`CREATE TEMP TABLE outbox (kind text) ON COMMIT DROP; SET LOCAL search_path = pg_temp;
      INSERT INTO ${sql}.members VALUES (7, 'Zoë')`),
  );
  await expect(guarded.next()).rejects.toMatchObject({ code: 'REVOKED' });
  await drained();
  expect(await all()).toEqual([{ id: 7, name: 'Zoë' }]);
  expect(invalidated).toEqual(['Member:7', 'Query.members']);
});

test("Drizzle's transactions publish through the SQL function", async () => {
  const { outbox, pool, collect, drained } = await setUp({ schema: 'graphql_pubsub' });
  const { all } = await collect('durable');
  await outbox.start();
  const db = drizzle(pool);
  const publish = (payload: unknown) =>
    drizzleSql`SELECT graphql_pubsub.publish(${'durable'}, ${JSON.stringify(payload)})`;
  const failing = db.transaction(async (tx) => {
    await tx.execute(publish({ n: 0 }));
    await outbox.publish(tx as any, 'durable', 0);
  });
  await expect(failing).rejects.toThrow("In an ORM's transaction, call the SQL functions");
  await db.transaction((tx) => tx.execute(publish({ n: 1 })));
  await drained();
  expect(await all()).toEqual([{ n: 1 }]);
});

const AWKWARD = [
  { z: 1, a: 2, text: 'nul \0, half \ud800, whole 😀', at: new Date(0), big: 1e300, fine: 0.1 + 0.2 },
  { __trace: 'v=1&mine' },
  "'); DROP TABLE outbox; -- \\x00",
  null,
  [undefined],
];

test.each([
  ['JSON', {}, [undefined, Buffer.from('bytes')]],
  ['a reviver', { reviver: dateReviver }, []],
  ['MessagePack', { serializer: pack, deserializer: unpack }, [2n ** 60n, Buffer.from([0, 255])]],
  [
    'superjson',
    { serializer: superjson.stringify, deserializer: (body: Buffer) => superjson.parse(String(body)) },
    [2n ** 80n, new Map([[1, 2]])],
  ],
])('with %s, subscribers get what pubsub.publish gives them', async (_, engine, more: unknown[]) => {
  const { outbox, pubsub, sql, commit, collect, drained } = await setUp({ engine });
  const [direct, relayed] = [await collect('durable.direct'), await collect('durable.relayed')];
  await outbox.start();
  await commit(async (tx) => {
    for (const payload of [...AWKWARD, ...more]) {
      await pubsub.publish('durable.direct', payload);
      await outbox.publish(tx, 'durable.relayed', payload);
    }
    for (const json of AWKWARD.map((payload) => JSON.stringify(payload))) {
      await pubsub.publish('durable.direct', JSON.parse(json));
      await tx.query(`SELECT ${sql}.publish('durable.relayed', $1)`, [json]);
    }
  });
  await drained();
  expect(await relayed.all()).toStrictEqual(await direct.all());
  expect(relayed.got).toHaveLength(2 * AWKWARD.length + more.length);
  expect(Object.keys(relayed.got[0])).toEqual(Object.keys(AWKWARD[0]!));
});

test('JSON from SQL reaches a deserializer with every digit', async () => {
  const { outbox, pool, sql, collect } = await setUp({ engine: { deserializer: String } });
  const { got } = await collect('plain');
  await outbox.start();
  await pool.query(
    `SELECT ${sql}.publish('plain', to_json(9007199254740993)), ${sql}.publish('plain', NULL)`,
  );
  await until(() => got.length === 2);
  expect(got).toEqual(['9007199254740993', 'null']);
});

test('schemas, topics and tags stay text', async () => {
  const text = `a"b'; $$ \\ %s $1 {x,y} --`;
  const invalidated: string[] = [];
  const live = { invalidate: async (tags: string[]) => void invalidated.push(...tags) };
  const { outbox, commit, collect, drained } = await setUp({ schema: text, live });
  const { all } = await collect(text);
  await outbox.start();
  await commit(async (tx) => {
    await outbox.publish(tx, text, 1);
    await outbox.invalidate(tx, [text, 'NULL', '{a}', '']);
  });
  await drained();
  expect(await all()).toEqual([1]);
  expect(invalidated).toEqual([text, 'NULL', '{a}', '']);
});

test('what could never go out is refused in the transaction', async () => {
  const { outbox, pool, sql, commit, rows } = await setUp({ engine: { maxMessageBytes: 100 } });
  await commit(async (tx) => {
    await expect(outbox.publish(tx, 'a', 1n)).rejects.toMatchObject({ code: 'ENCODE_FAILED' });
    await expect(outbox.publish(tx, 'a', 'x'.repeat(99))).rejects.toMatchObject({
      code: 'MESSAGE_TOO_LARGE',
    });
    await expect(outbox.publish(tx, undefined as any, 1)).rejects.toThrow('A topic must be a string');
    await expect(outbox.publish(tx, 'a\0', 1)).rejects.toThrow('NUL');
    await expect(outbox.publish(tx, 'a__durable:1:', 1)).rejects.toThrow('no topic may contain');
    await expect(outbox.revoke(tx, [undefined as any])).rejects.toThrow('A tag must be a string');
    await expect(outbox.revoke(tx, '\ud800')).rejects.toThrow('surrogate');
  });
  await expect(outbox.publish(pool, 'a', 1)).rejects.toThrow('tx is a pool');
  await expect(outbox.revoke(openPool(), 'a')).rejects.toThrow('tx is a pool');
  await expect((outbox as any).publish('a', 'b')).rejects.toThrow('tx must be a client');
  await expect(pool.query(`SELECT ${sql}.publish(NULL, '1')`)).rejects.toThrow('A topic must not be null');
  await expect(pool.query(`SELECT ${sql}.publish('a', '{')`)).rejects.toThrow('invalid input syntax');
  await expect(pool.query(`SELECT ${sql}.revoke(NULL)`)).rejects.toThrow('A tag must not be null');
  await expect(pool.query(`SELECT ${sql}.revoke(repeat('é', 513))`)).rejects.toThrow('1024 bytes');
  await expect(pool.query(`SELECT ${sql}.revoke($1)`, [['a', 'b']])).rejects.toThrow('looks like an array');
  expect(await rows()).toEqual([]);
});

test("the engine's event map types the topics, and MemoryPubSub will do", async () => {
  const { pool, schema, commit } = await setUp();
  const pubsub = new MemoryPubSub<{ added: { id: number } }>({ durable: { topics: true } });
  const outbox = createOutbox({ pool, pubsub, schema });
  expectTypeOf(outbox.publish<'added'>)
    .parameter(2)
    .toEqualTypeOf<{ id: number }>();
  expectTypeOf(outbox.publish).parameter(1).toEqualTypeOf<'added'>();
  expectTypeOf(createOutbox({ pool, pubsub: new MemoryPubSub() })).toEqualTypeOf<Outbox>();
  expectTypeOf(createOutbox({ pool, pubsub: pubsub as AnyPubSub })).toEqualTypeOf<Outbox>();
  class Subclass extends MemoryPubSub<Record<`issue.${string}`, number>> {}
  expectTypeOf(createOutbox({ pool, pubsub: new Subclass() })).toEqualTypeOf<
    Outbox<Record<`issue.${string}`, number>>
  >();
  const iterator = pubsub.asyncIterator('added');
  await iterator.ready();
  await outbox.start();
  await commit((tx) => outbox.publish(tx, 'added', { id: 1 }));
  expect((await iterator.next()).value).toEqual({ id: 1 });
  await outbox.close();
  await pubsub.close();
});
