import { describe, expect, test } from 'vitest';
import { until } from '../../../devkit/until';
import { DONE, listen, open, range, rejection, take } from '../../support/messages';
import {
  CLIENTS,
  expectFlow,
  publishers,
  serverAndRelay,
  subscribers,
  watched,
  WRAPPED_CLIENTS,
} from './rig';

describe.each([...CLIENTS, ...WRAPPED_CLIENTS])('with %s', (_, clients) => {
  test('a cut subscriber reports one gap, on exactly what was subscribed', async () => {
    const { relay, relayed } = await serverAndRelay();
    const { pubsub, events, gaps, gapOn } = watched({ ...clients(relayed), prefix: 'a[1]:' });
    const plain = await listen(pubsub, 'news');
    const matched = await listen(pubsub, 'room.*', { pattern: true });
    await listen(pubsub, 'news');
    await open(pubsub, ['news', 'sport']);
    pubsub.unsubscribe((await listen(pubsub, 'left')).id);

    relay.cut(subscribers);
    await gapOn('news');
    await expectFlow(pubsub, 'news', plain);
    await expectFlow(pubsub, 'room.1', matched);
    expect(gaps()).toEqual({ topics: ['news', 'sport'], patterns: ['room.*'] });
    expect(events('disconnected')).toEqual([{ type: 'disconnected', role: 'subscriber' }]);
    expect(events('connected', 'subscriber')).toHaveLength(2);
    expect(plain.messages).toHaveLength(1);
  });

  test('what is subscribed and unsubscribed while Redis is down takes effect when it is back', async () => {
    const { server, direct } = await serverAndRelay();
    const { pubsub, gaps, gapOn, disconnected } = watched(clients(direct));
    await listen(pubsub, 'kept');
    const dropped = await listen(pubsub, 'dropped');
    const droppedPattern = await listen(pubsub, 'dropped.*', { pattern: true });
    await expectFlow(pubsub, 'dropped', dropped);

    await server.kill();
    await disconnected();
    expect(pubsub.stats().connected).toBe(false);
    pubsub.unsubscribe(dropped.id);
    pubsub.unsubscribe(droppedPattern.id);
    const added = listen(pubsub, 'added');
    const passing = pubsub.asyncIterator('passing');
    const pending = passing.next();
    await passing.return();
    expect(await pending).toEqual(DONE);
    expect(gaps().topics).toEqual([]);

    await server.start();
    await gapOn('kept');
    await expectFlow(pubsub, 'added', await added);
    expect((await server.call<string[]>('PUBSUB', 'CHANNELS')).toSorted()).toEqual(['added', 'kept']);
    expect(await server.call('PUBSUB', 'NUMPAT')).toBe(0);
    expect(gaps()).toEqual({ topics: ['kept'], patterns: [] });
    expect(pubsub.stats().connected).toBe(true);
  });

  test('subscriptions whose confirmation was lost are made again, with no gap', async () => {
    const { server, relay, relayed } = await serverAndRelay();
    const { pubsub, gaps, connected } = watched(clients(relayed));
    await connected();
    relay.dropReplies(subscribers);
    const listeners = Promise.all(range(1500).map((n) => listen(pubsub, `t${n}`)));
    await until(async () => (await server.call('PUBSUB', 'CHANNELS')).length === 1500);
    relay.heal();
    relay.cut(subscribers);
    await expectFlow(pubsub, 't1499', (await listeners)[1499]);
    expect(gaps().topics).toEqual([]);
  });

  test.each(['a cut', 'a restart'])('%s under load loses nothing without a gap', async (fault) => {
    const { server, relay, direct, relayed } = await serverAndRelay();
    const { pubsub, log, gapOn } = watched(clients(relayed));
    await pubsub.subscribe('n', (n) => void log.push(n));
    const source = watched({ connection: direct }).pubsub;
    let sent = 0;
    const load = setInterval(() => void source.publish('n', sent++), 1);
    try {
      await until(() => log.includes(20));
      if (fault === 'a cut') relay.cut();
      else await server.kill().then(() => server.start());
      await gapOn('n');
      const mark = sent;
      await until(() => log.includes(mark + 20));
    } finally {
      clearInterval(load);
    }
    await until(() => log.includes(sent - 1));

    const numbersIn = (entries) => entries.filter((entry) => typeof entry === 'number');
    const lost = log.findIndex((entry) => entry.type === 'disconnected' && entry.role === 'subscriber');
    const before = numbersIn(log.slice(0, lost));
    const after = numbersIn(log.slice(log.findIndex((entry) => entry.type === 'gap')));
    expect(before).toEqual(range(before.length));
    expect(after).toEqual(range(sent - after[0], after[0]));
  });
});

test('a gap is reported only once messages flow again', async () => {
  const { server, relay, relayed } = await serverAndRelay();
  let heard: Promise<number> | undefined;
  const onEvent = ({ type }) => {
    if (type === 'gap') heard = server.call('PUBLISH', 'news', '1');
  };
  const listener = await listen(watched({ connection: relayed, onEvent }).pubsub, 'news');
  relay.cut();
  expect(await listener.got(1)).toEqual([1]);
  expect(await heard).toBe(1);
});

test('a cut publisher is no gap', async () => {
  const { relay, relayed } = await serverAndRelay();
  const { pubsub, events, connected } = watched({ connection: relayed });
  const listener = await listen(pubsub, 'news');
  await connected();
  relay.cut(publishers);
  await expectFlow(pubsub, 'news', listener);
  expect(events('disconnected')).toEqual([{ type: 'disconnected', role: 'publisher' }]);
  expect(events('gap')).toEqual([]);
});

test('a subscriber that Redis drops for its output buffer gets a gap', async () => {
  const limit = ['--client-output-buffer-limit', 'pubsub', '64kb', '0', '0'];
  const { server, direct } = await serverAndRelay(limit);
  const { pubsub, gapOn } = watched({ connection: direct });
  const listener = await listen(pubsub, 'news');
  // Many small messages at once, because Valkey lets a single large one through.
  const burst = "for _ = 1, 1024 do redis.call('PUBLISH', 'news', ARGV[1]) end";
  await server.call('EVAL', burst, 0, JSON.stringify('x'.repeat(1024)));
  await gapOn('news');
  await expectFlow(pubsub, 'news', listener);
});

describe('onGap', () => {
  async function iteratorThroughGap(options: object) {
    const { relay, relayed } = await serverAndRelay();
    const { pubsub, gapOn } = watched({ connection: relayed });
    await listen(pubsub, 'a');
    const iterator = await open(pubsub, ['a', 'b'], options);
    await pubsub.publish('a', 'before');
    await until(() => pubsub.stats().received === 1);
    relay.cut(subscribers);
    await gapOn('a');
    await pubsub.publish('b', 'after');
    return { pubsub, iterator };
  }

  test('goes on by default', async () => {
    const { iterator } = await iteratorThroughGap({});
    expect(await take(iterator, 2)).toEqual(['before', 'after']);
  });

  test("'error' hands over what was queued, rejects with GAP and unsubscribes", async () => {
    let ends = 0;
    const { pubsub, iterator } = await iteratorThroughGap({ onGap: 'error', onEnd: () => ends++ });
    expect(await take(iterator, 1)).toEqual(['before']);
    expect(await rejection(iterator.next())).toMatchObject({ code: 'GAP', extensions: { code: 'GAP' } });
    expect(await iterator.next()).toEqual(DONE);
    expect(pubsub.stats().subscriptions).toBe(1);
    expect(ends).toBe(1);
  });

  test("'initial' yields one new snapshot for a gap on several topics, then the stream", async () => {
    const { relay, relayed } = await serverAndRelay();
    const { pubsub } = watched({ connection: relayed });
    let calls = 0;
    const initial = async () => [`snapshot ${++calls}`];
    const iterator = await open(pubsub, ['a', 'b'], { onGap: 'initial', initial });
    await pubsub.publish('a', 'before');
    expect(await take(iterator, 2)).toEqual(['snapshot 1', 'before']);
    relay.cut(subscribers);
    expect(await take(iterator, 1)).toEqual(['snapshot 2']);
    await pubsub.publish('b', 'after');
    expect(await take(iterator, 1)).toEqual(['after']);
  });

  test("'initial' ends the iterator if the new snapshot fails", async () => {
    const { relay, relayed } = await serverAndRelay();
    const failure = new Error('The database is down');
    let calls = 0;
    const initial = () => (calls++ === 0 ? ['snapshot'] : Promise.reject(failure));
    const { pubsub } = watched({ connection: relayed });
    const iterator = await open(pubsub, 'a', { onGap: 'initial', initial });
    await take(iterator, 1);
    relay.cut(subscribers);
    expect(await rejection(iterator.next())).toBe(failure);
    expect(pubsub.stats().subscriptions).toBe(0);
  });
});
