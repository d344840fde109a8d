import { describe, expect, test } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { MemoryPubSub } from '../../src';
import { started } from '../redis/faults/rig';
import { durableOn } from '../redis/history/fault-rig';
import { range } from '../support/messages';
import { firstCursor, serve } from '../support/resuming-reader';
import { QUERY, resumable } from './rig';

const updatesIn = (frames: any[]) => frames.flatMap(({ payload }) => payload?.extensions?.resume ?? []);

describe("a socket's guard", () => {
  async function guarded(guard: () => object) {
    const pubsub = new MemoryPubSub({ durable: { topics: true }, onEvent() {} });
    const rig = await resumable({ pubsub, server: { pubsub, guard } });
    rig.subscribe();
    await rig.logged('ready');
    return rig;
  }

  test('that is revoked while the client is away takes its place in the history', async () => {
    const rig = await guarded(() => ({ tags: 'user:1' }));
    await rig.whileAway(async () => {
      await rig.pubsub.revoke('user:1');
      await rig.publish('d', 1);
    });
    await rig.logged('history-lost');
    await rig.publish('d', 2);
    expect(await rig.logged(2)).toEqual(['ready', 'history-lost', 2]);
  });

  test("that is now another user's doesn't inherit that place", async () => {
    let user = 1;
    const rig = await guarded(() => ({ tags: `user:${user++}` }));
    await rig.whileAway(() => rig.publish('d', 1));
    await rig.logged('history-lost');
    await rig.publish('d', 2);
    expect(await rig.logged(2)).toEqual(['ready', 'history-lost', 2]);
  });

  test.each([{ tags: 'user:1' }, {}])('with %o whose check has refused takes that place', async (tags) => {
    let refusals = 1;
    let isRemoved = false;
    const check = async () => {
      if (!isRemoved || refusals-- > 0) return !isRemoved;
      await rig.publish('d', 1);
      return !(isRemoved = false);
    };
    const rig = await guarded(() => ({ ...tags, check, recheckEvery: 100 }));
    isRemoved = true;
    await until(() => rig.log.length > 1);
    await rig.publish('d', 2);
    expect(await rig.logged(2)).toEqual(['ready', 'history-lost', 2]);
  });

  test.each([{ tags: 'team:1' }, {}])(
    'with %o whose check refuses a reconnect takes that place',
    async (tags) => {
      const verdicts = [true, false, false];
      const rig = await guarded(() => ({ ...tags, check: () => verdicts.shift() ?? true }));
      await rig.whileAway(() => rig.publish('d', 1));
      await until(() => rig.log.length > 1);
      await rig.publish('d', 2);
      expect(await rig.logged(2)).toEqual(['ready', 'history-lost', 2]);
    },
  );

  test('that turns a reconnect away for its expired token loses nothing', async () => {
    const expiries = [Infinity, new Date(0)];
    const rig = await guarded(() => ({ tags: 'user:1', expiresAt: expiries.shift() ?? Infinity }));
    await rig.whileAway(() => rig.publish('d', 1));
    expect(await rig.logged(1)).toEqual(['ready', 1]);
  });

  test('that expires loses nothing', async () => {
    let sockets = 0;
    const rig = await guarded(() => ({ tags: 'user:1', expiresAt: sockets++ ? Infinity : Date.now() + 500 }));
    let published = 0;
    while (sockets < 2)
      await rig.publish('d', published++).then(() => new Promise((done) => setTimeout(done, 5)));
    expect(await rig.logged(published - 1)).toEqual(['ready', ...range(published)]);
  });

  test('keeps its place while more revocations go by than the history holds', async () => {
    const rig = await guarded(() => ({ tags: 'user:1' }));
    for (const batch of range(11))
      await Promise.all(range(1000).map((n) => rig.pubsub.revoke(`other:${batch}:${n}`)));
    await until(() => updatesIn(rig.frames).filter(({ cursor }) => cursor).length > 3, 'new proofs');
    await rig.whileAway(() => rig.publish('d', 1));
    expect(await rig.logged(1)).toEqual(['ready', 1]);
  });

  test('loses its place if they go by while the client is away, as its own may be among them', async () => {
    const rig = await guarded(() => ({ tags: 'user:1' }));
    await rig.whileAway(async () => {
      await Promise.all(['user:1', ...range(10_000)].map((tag) => rig.pubsub.revoke(tag)));
      await rig.publish('d', 1);
    });
    await rig.logged('history-lost');
    await rig.publish('d', 2);
    expect(await rig.logged(2)).toEqual(['ready', 'history-lost', 2]);
  });
});

test("a variable that holds the resolver's own cursor may change between connections", async () => {
  const pubsub = new MemoryPubSub({ durable: { topics: true } });
  const cursor = await firstCursor(pubsub.asyncIterator('d'), { variables: { after: null } });
  await pubsub.publish('d', { n: 1 });
  const after = await pubsub.position('d');
  const client = serve(pubsub.asyncIterator('d', { after }), cursor, { variables: { after } });
  await client.read();
  expect(client.log).toEqual(['ready', 1]);
  await pubsub.close();
});

test.each([
  ['lost history', 'd', 'HISTORY_LOST'],
  ['other topics', 'd2', 'HISTORY_LOST'],
])("a resolver's onGap: 'error' ends a client that resumes after %s", async (_, nextTopic, code) => {
  let topic = 'd';
  const rig = await resumable({
    engine: { durable: { topics: true, maxLength: 2 } },
    source: (pubsub) => pubsub.asyncIterator(topic, { onGap: 'error' }),
  });
  rig.subscribe();
  await rig.logged('ready');
  await rig.whileAway(() => ((topic = nextTopic), rig.publish('d', 1, 2, 3, 4)));
  await until(() => rig.log.length > 1);
  expect(rig.log).toEqual(['ready', { error: code }]);
});

test('the bytes of a result do not grow with the topics, and all of them resume', async () => {
  const bytes: number[] = [];
  for (const count of [3, 3000]) {
    const topics = range(count).map((n) => `d${n}`);
    const rig = await resumable({ source: (pubsub) => pubsub.asyncIterator(topics) });
    rig.subscribe({ query: QUERY });
    await rig.logged('ready');
    await rig.publish('d1', 1);
    await rig.logged(1);
    bytes.push(JSON.stringify(rig.frames.at(-1)).length);
    await rig.whileAway(() => rig.publish(topics.at(-1)!, 2));
    expect(await rig.logged(2)).toEqual(['ready', 1, 2]);
  }
  expect(bytes[1]).toBe(bytes[0]);
});

test('a key outlasts its server, comes back after a flush, and expires in the end', async () => {
  const redis = await started(startRedis());
  const [first, second] = [durableOn(redis, { heartbeat: 200 }).pubsub, durableOn(redis).pubsub];
  const keys = () => redis.call('KEYS', '*signing-key*');
  await first.publish('d', { n: 0 });
  expect(await keys()).toEqual([]);
  await firstCursor(first.asyncIterator('d'));
  await until(async () => (await keys()).length === 1);
  await redis.call('FLUSHALL');
  await until(async () => (await keys()).length === 1);
  const cursor = await firstCursor(first.asyncIterator('d'));
  await first.close();

  await second.publish('d', { n: 1 });
  const client = serve(second.asyncIterator('d'), cursor);
  await client.read();
  expect(client.log).toEqual(['ready', 1]);
  expect(await redis.call('PTTL', (await keys())[0])).toBeGreaterThan(3_600_000);
});

test.each([
  ['min-replicas-to-write', 'NOREPLICAS'],
  ['maxmemory', 'OOM'],
])(
  'a client keeps its place at a server that cannot store its own key yet, because of %s',
  async (setting, code) => {
    const redis = await started(startRedis());
    const [first, second, third] = range(3).map(() => durableOn(redis).pubsub);
    const cursor = await firstCursor(first.asyncIterator('d'));
    await until(async () => (await redis.call('KEYS', '*signing-key*')).length === 1);
    // With a reader on the topic already, the second server needs no write to take another.
    await second.asyncIterator('d').ready();
    await redis.call('CONFIG', 'SET', setting, '1');
    const iterator = second.asyncIterator('d');
    const waiting = serve(iterator, cursor);
    await until(async () =>
      new RegExp(`errorstat_${code}:count=(?!1\\b)`).test(await redis.call('INFO', 'errorstats')),
    );
    await iterator.return();
    await second.close();

    await redis.call('CONFIG', 'SET', setting, '0');
    await third.publish('d', { n: 1 });
    const client = serve(third.asyncIterator('d'), waiting.cursor);
    await until(() => client.log.length > 0 || third.stats().queued > 0);
    await third.publish('d', { n: 2 });
    await client.read();
    expect(client.log).toEqual(['ready', 1]);
  },
);
