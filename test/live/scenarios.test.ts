// What a live query promises, on each engine and transport.
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { type RedisServer, startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { MemoryPubSub, RedisPubSub } from '../../src';
import { deferred } from '../../src/util/promises';
import { answered, BOARD, endsOn, serve, showsTitles, titlesOf, TRANSPORTS } from './rig';

let redis: RedisServer;
let prefixes = 0;
beforeAll(async () => void (redis = await startRedis()));
afterAll(() => redis.stop());

const ENGINES = {
  memory: () => [new MemoryPubSub()],
  Redis() {
    const options = { connection: { host: redis.host, port: redis.port }, prefix: `${++prefixes}:` };
    return [new RedisPubSub(options), new RedisPubSub(options)];
  },
};
const CASES = Object.keys(ENGINES).flatMap((engine) => TRANSPORTS.map((transport) => [engine, transport]));

describe.each(CASES)('on %s over %s', (engine, transport) => {
  const start = (options = {}, throttle = 5) =>
    serve(options, { engines: ENGINES[engine](), transport, throttle });

  test.each([
    ['with a scope', {}],
    ['without one', { scope: undefined }],
  ])('a write during the first execution is not missed, %s', async (_, options) => {
    const { db, open, rename, invalidate } = await start(options);
    // This query shows that the server has had the invalidation, before the other has revealed its tags.
    const witness = await answered(open('query @live { secret }'));
    db.afterRead = async () => {
      db.afterRead = undefined;
      await rename(2, 'new');
      db.banned.add('ann');
      await invalidate('member:ann');
      await until(() => witness.results.length > 1);
    };
    const client = open();
    await showsTitles(client, 'issue 1', 'new', 'issue 3');
    expect(client.results).toHaveLength(2);
  });

  test('a row that changes every 10 ms is shown as it goes, at most once per throttle', async () => {
    const { db, open, rename } = await start({}, 50);
    const clients = [open(), open(BOARD, 'bob')];
    await answered(...clients);
    const [startedAt, readsBefore] = [performance.now(), db.reads];
    let version = 0;
    const writer = setInterval(() => void rename(1, String(++version)), 10);
    await until(() => clients.every(({ results }) => results.length > 3)).finally(() =>
      clearInterval(writer),
    );
    for (const client of clients) await showsTitles(client, String(version), 'issue 2', 'issue 3');
    expect(db.reads - readsBefore).toBeLessThanOrEqual((performance.now() - startedAt) / 50 + 1);
    const versions = clients[0]!.results.slice(1).map(({ data }) => Number(data.issues[0].title));
    expect(versions).toEqual([...new Set(versions)].sort((a, b) => a - b));
  });

  test('a row enters, moves in and leaves a page', async () => {
    const { db, open, invalidate, rename } = await start();
    const client = await answered(open('query @live { issues(first: 2) { title } }'));
    const row = { id: 4, title: 'four', rank: 0 };
    db.issues.push(row);
    await invalidate('board');
    await showsTitles(client, 'four', 'issue 1');
    row.rank = 1.5;
    await invalidate('Issue:4');
    await showsTitles(client, 'issue 1', 'four');
    row.rank = 9;
    await invalidate(['other', 'Query.issues']);
    await showsTitles(client, 'issue 1', 'issue 2');

    const { reads } = db;
    const witness = await answered(open('query @live { issue(id: 4) { title } }'));
    await rename(4, 'gone');
    await endsOn(witness, { data: { issue: { title: 'gone' } } });
    await rename(2, 'two');
    await showsTitles(client, 'issue 1', 'two');
    expect(db.reads - reads).toBe(3);
  });

  test('a resolver that fails once is tried again without an invalidation', async () => {
    const { db, open, rename } = await start();
    const client = await answered(open());
    db.afterRead = () => {
      db.afterRead = undefined;
      throw new Error('The database is away');
    };
    await rename(1, 'new');
    await showsTitles(client, 'new', 'issue 2', 'issue 3');
    expect(client.results.map(({ errors }) => errors?.[0].message)).toEqual([
      undefined,
      'The database is away',
      undefined,
    ]);
  });

  test('a viewer who loses access gets the error, and the others keep the data', async () => {
    const { db, open, invalidate } = await start();
    const [ann, bob] = ['ann', 'bob'].map((user) => open('query @live { secret }', user));
    await answered(ann, bob);
    db.banned.add('bob');
    await invalidate(['member:ann', 'member:bob']);
    await endsOn(bob, {
      data: { secret: null },
      errors: [expect.objectContaining({ message: 'Forbidden' })],
    });
    db.banned.clear();
    await invalidate('member:bob');
    await endsOn(bob, { data: { secret: 'the plan' } });
    expect(ann.results).toEqual([{ data: { secret: 'the plan' } }]);
  });

  test('own fields reach only their viewer, and their tags run only that viewer again', async () => {
    const { db, open, invalidate, rename } = await start();
    const users = ['u1', 'u2', 'u3', 'u1'];
    db.stars = new Set(['u1:1', 'u2:2', 'u3:3']);
    const clients = users.map((user) => open('query @live { issues { id title starred } }', user));
    await answered(...clients);
    const allRight = () =>
      Promise.all(
        users.map((user, index) => {
          const starred = (id) => db.stars.has(`${user}:${id}`);
          const issues = db.issues.map(({ id, title }) => ({ id: `${id}`, title, starred: starred(id) }));
          return endsOn(clients[index]!, { data: { issues } });
        }),
      );
    for (const title of ['a', 'b', 'c', 'd']) {
      db.reads = 0;
      await rename(1, title);
      await allRight();
    }
    expect(db.reads).toBe(1);
    for (const [index, { results }] of clients.entries())
      for (const { data } of results)
        expect(data.issues.filter(({ starred }) => starred).map(({ id }) => `u${id}`)).toEqual([
          users[index],
        ]);

    db.starReads = 0;
    db.stars.add('u2:3');
    await invalidate('stars:u2');
    await allRight();
    expect(db.starReads).toBe(3);
    db.stars.add('u1:3');
    await invalidate('stars:u1');
    await allRight();
  });

  test('a revocation ends it, and nothing later is sent', async () => {
    const guard = ({ connectionParams }) => ({ tags: `user:${connectionParams.user}` });
    const { open, rename, writer } = await start({ guard });
    const [ann, bob] = [open(), open(BOARD, 'bob')];
    await answered(ann, bob);
    await Promise.all([writer.revoke('user:bob'), rename(1, 'new')]);
    await showsTitles(ann, 'new', 'issue 2', 'issue 3');
    await bob.ended();
    expect(bob.results.filter(({ data }) => data)).toHaveLength(1);
    expect(transport === 'SSE' ? bob.code : bob.status).toBe(transport === 'SSE' ? 'REVOKED' : 4403);
  });

  test('drain sends the result that is under way, and has the client come back', async () => {
    const { db, open, rename, handler, sockets } = await start();
    const client = await answered(open());
    const [reading, done] = [deferred(), deferred()];
    db.afterRead = () => (reading.resolve(), done.promise);
    await rename(1, 'new');
    await reading.promise;
    const drained = Promise.all([handler.drain(), sockets.drain()]);
    setImmediate(done.resolve);
    await drained;
    expect((await client.ended()).end).toBe('retry');
    expect(titlesOf(client)[0]).toBe('new');
  });

  test('a slow client skips to the latest, and holds up nobody', async () => {
    const { open, rename, handler, sockets } = await start({}, 0);
    const [slow, fast] = [open(), open(BOARD, 'bob')];
    await answered(slow, fast);
    slow.pause();
    let version = 0;
    async function write(padding: string) {
      const title = `${++version}${padding}`;
      await rename(1, title);
      await until(() => titlesOf(fast)[0] === title);
    }
    while (handler.stats().bufferedBytes + sockets.stats().bufferedBytes < 2 ** 20 && version < 100)
      await write(' '.repeat(2 ** 20));
    const congestedAt = version;
    for (let count = 0; count < 10; count++) await write('');
    slow.resume();
    await showsTitles(slow, String(version), 'issue 2', 'issue 3');
    expect(slow.results.length).toBeLessThanOrEqual(1 + congestedAt + 2);
  });
});
