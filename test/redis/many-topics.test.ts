import { expect, onTestFinished, test, vi } from 'vitest';
import { startRedis } from '../../devkit/redis-server';
import { until } from '../../devkit/until';
import { HeadPoller } from '../../src/durable/head-poller';
import { listen, open, range } from '../support/messages';
import { addressOf, started, watched } from './faults/rig';

const topicsUpTo = (count: number) => range(count).map((n) => `topic.${n}`);

test.each([
  ['plain', {}, 6000],
  ['sharded', { sharded: true }, 6000],
  ['durable', { durable: { topics: true } }, 3000],
])('joining, restoring and leaving many %s topics is spread over turns', async (_, options, topics) => {
  const server = await started(startRedis());
  const { pubsub, connected } = watched({ connection: addressOf(server), ...options });
  await connected();
  const client = pubsub.getSubscriber();
  const sendCommand = client.sendCommand;
  let [total, inThisTurn, mostInOneTurn] = [0, 0, 0];
  client.sendCommand = function (command, ...rest) {
    if (command.name.endsWith('subscribe')) {
      if (inThisTurn === 0) setImmediate(() => (inThisTurn = 0));
      total += command.args.length;
      mostInOneTurn = Math.max(mostInOneTurn, (inThisTurn += command.args.length));
    }
    return sendCommand.call(this, command, ...rest);
  };

  const iterators = await Promise.all(topicsUpTo(topics).map((topic) => open(pubsub, topic)));
  await server.call('CLIENT', 'KILL', 'TYPE', 'pubsub');
  await until(() => total === 12_000, 'every channel to be restored');
  await client.ping();
  await pubsub.publish(`topic.${topics - 1}`, 'last');
  expect((await iterators.at(-1).next()).value).toBe('last');
  await Promise.all(iterators.map((iterator) => iterator.return()));
  await until(() => total === 18_000, 'every channel to be left');
  // A batch of 2,000 can be followed by the next before this test's own callback starts a new count.
  expect(mostInOneTurn).toBeLessThanOrEqual(4000);
});

test('a quiet topic is polled with one HGET, and renewed once', async () => {
  const server = await started(startRedis());
  const { pubsub } = watched({ connection: addressOf(server), durable: { topics: true }, heartbeat: 200 });
  const { RedisHistory } = await import('../../src/redis/history/history');
  const peek = vi.spyOn(RedisHistory.prototype, 'peek');
  onTestFinished(() => peek.mockRestore());
  await listen(pubsub, 'quiet');
  const calls = async (name: string) =>
    Number(new RegExp(`cmdstat_${name}:calls=(\\d+)`).exec(await server.call('INFO', 'commandstats'))?.[1]);
  await until(async () => (await calls('hget')) >= 3);
  // The other renewal is that of the read which the subscription began with.
  expect(await calls('pexpire')).toBe(2);
  expect(peek).not.toHaveBeenCalled();
});

/** A poller over stand-in feeds, with an interval of 5 s, whose ticks the test makes. */
function pollerOver(count: number, lossless: boolean, renewMs = 900_000) {
  const head = { time: 1, seq: 0, tag: 'a' };
  const feeds = new Set(topicsUpTo(count).map((topic) => ({ head, route: { topic } })));
  const createProbe = (topic, listener) => ({
    check() {
      polled.push(topic);
      listener.onProbed(true);
    },
  });
  let polled: string[] = [];
  const poller: any = new HeadPoller({ feeds, history: { lossless, createProbe } } as any, 5000, renewMs);
  onTestFinished(() => poller.stop());
  function pollFor(intervals: number, beforeTick = () => {}) {
    polled = [];
    for (let tick = 0; tick < intervals * 10; tick++) {
      beforeTick();
      poller.step();
    }
    return polled;
  }
  return { feeds, head, pollFor };
}

test('where nothing is dropped, 1,000 topics are polled in an interval, and each has its turn', () => {
  const { pollFor } = pollerOver(20_000, true);
  const first = pollFor(1);
  expect(first).toHaveLength(1000);
  expect([...first, ...pollFor(19)]).toEqual(topicsUpTo(20_000));
});

test("where a Cluster's bus may drop a message, every topic is polled in every interval", () => {
  const { pollFor } = pollerOver(5000, false);
  expect([pollFor(1), pollFor(1)]).toEqual([topicsUpTo(5000), topicsUpTo(5000)]);
});

test('a short ttl shortens the round, so that no topic expires', () => {
  expect(pollerOver(20_000, true, 10_000).pollFor(2)).toEqual(topicsUpTo(20_000));
});

test('topics that keep opening never keep an old one from its turn', () => {
  const { feeds, head, pollFor } = pollerOver(1, false);
  const polled = pollFor(3, () => range(50).forEach(() => feeds.add({ head, route: { topic: 'new' } })));
  expect(polled.filter((topic) => topic === 'topic.0')).toHaveLength(3);
});

test('a long round ends early once its topics have closed', () => {
  const { feeds, pollFor } = pollerOver(20_000, true);
  pollFor(1);
  for (const feed of [...feeds].slice(1)) feeds.delete(feed);
  expect(pollFor(2)).toEqual(['topic.0']);
});
