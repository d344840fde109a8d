import { describe, expect, test } from 'vitest';
import { until } from '../../../devkit/until';
import { listen } from '../../support/messages';
import {
  callsOf,
  CLIENTS,
  expectFlow,
  HEARTBEAT,
  heartbeats,
  LIBRARIES,
  pairOf,
  publishers,
  serverAndRelay,
  subscribers,
  watched,
} from './rig';

function stall(ms: number) {
  Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ms);
}

describe.each(CLIENTS)('with %s', (_, clients) => {
  test('a subscriber whose packets vanish is replaced, and reports a gap', async () => {
    const { relay, relayed } = await serverAndRelay();
    const { pubsub, gaps, gapOn, errors } = watched({ ...clients(relayed), heartbeat: HEARTBEAT });
    const listener = await listen(pubsub, 'news');
    relay.vanish(subscribers);
    relay.heal();
    await gapOn('news');
    await expectFlow(pubsub, 'news', listener);
    expect(gaps()).toEqual({ topics: ['news'], patterns: [] });
    expect(errors().map(({ message }) => message)).toEqual([expect.stringContaining('silent')]);
  });

  test('a publisher whose packets vanish is replaced, and its message goes out', async () => {
    const { relay, relayed } = await serverAndRelay();
    const { pubsub, events, connected } = watched({ ...clients(relayed), heartbeat: HEARTBEAT });
    const listener = await listen(pubsub, 'news');
    await connected();
    relay.vanish(publishers);
    relay.heal();
    await expectFlow(pubsub, 'news', listener);
    expect(events('disconnected')).toEqual([{ type: 'disconnected', role: 'publisher' }]);
  });

  test('a connection that is silent from its start is replaced', async () => {
    const { relay, relayed } = await serverAndRelay();
    relay.vanish();
    const { pubsub, errors } = watched({ ...clients(relayed), heartbeat: HEARTBEAT });
    const listener = listen(pubsub, 'news');
    await until(() => errors().length > 0);
    relay.heal();
    await expectFlow(pubsub, 'news', await listener);
  });
});

test('a frozen server is noticed, and used again when it wakes', async () => {
  const { server, direct } = await serverAndRelay();
  const { pubsub, gapOn, connected, disconnected } = watched({ connection: direct, heartbeat: HEARTBEAT });
  const listener = await listen(pubsub, 'news');
  await connected();
  server.freeze();
  await disconnected();
  server.thaw();
  await gapOn('news');
  await expectFlow(pubsub, 'news', listener);
});

test('a stalled event loop is neither a dead connection nor a publish that timed out', async () => {
  const { server, direct } = await serverAndRelay();
  const { pubsub, log, connected } = watched({
    connection: direct,
    heartbeat: HEARTBEAT,
    publishTimeout: 300,
  });
  const listener = await listen(pubsub, 'news');
  await connected();
  const published = pubsub.publish('news', 1);
  await new Promise((resolve) => process.nextTick(resolve));
  stall(4 * HEARTBEAT);
  await published;
  await heartbeats(server, 2);
  await expectFlow(pubsub, 'news', listener);
  expect(log.map(({ type }) => type)).toEqual(['connected', 'connected']);
});

test('heartbeat: false sends no probe, and leaves a silent connection alone', async () => {
  const { server, relay, relayed } = await serverAndRelay();
  const { pubsub, events, connected } = watched({ connection: relayed, heartbeat: false });
  await listen(pubsub, 'news');
  await connected();
  const { stream } = pubsub.getSubscriber() as any;
  const written = stream.bytesWritten;
  relay.vanish();
  await heartbeats(server, 3);
  expect(stream.bytesWritten).toBe(written);
  expect(events('disconnected')).toEqual([]);
  relay.heal();
  relay.cut();
});

describe.each(LIBRARIES)('supplied %s clients', (_, Client) => {
  test('are probed only while something depends on them', async () => {
    const { server, direct } = await serverAndRelay();
    const { publisher, subscriber } = pairOf(Client, direct);
    const { pubsub, connected } = watched({ publisher, subscriber, heartbeat: HEARTBEAT });
    await connected();
    const written = () => [publisher.stream.bytesWritten, subscriber.stream.bytesWritten];
    const unused = written();
    await heartbeats(server, 3);
    expect(written()).toEqual(unused);

    const listener = await listen(pubsub, 'news');
    await expectFlow(pubsub, 'news', listener);
    const pings = await callsOf(server, 'ping');
    await until(async () => (await callsOf(server, 'ping')) > pings, 'a probe of the subscriber');

    pubsub.unsubscribe(listener.id);
    await until(async () => (await server.call('PUBSUB', 'CHANNELS')).length === 0);
    const afterLeaving = subscriber.stream.bytesWritten;
    await heartbeats(server, 3);
    expect(subscriber.stream.bytesWritten).toBe(afterLeaving);
  });

  test("keep their options and their owner's subscriptions through a fault", async () => {
    const { relay, relayed } = await serverAndRelay();
    const { publisher, subscriber } = pairOf(Client, relayed);
    const options = () => [{ ...publisher.options }, { ...subscriber.options }];
    const before = options();
    const { pubsub, gapOn } = watched({ publisher, subscriber, heartbeat: HEARTBEAT, keepClients: true });
    const listener = await listen(pubsub, 'news');
    await subscriber.subscribe('theirs');
    relay.vanish(subscribers);
    relay.heal();
    await gapOn('news');
    await expectFlow(pubsub, 'news', listener);
    expect(options()).toEqual(before);
    await pubsub.close();
    expect(await publisher.pubsub('CHANNELS')).toEqual(['theirs']);
  });
});
