import { describe, expect, it } from 'vitest';
import { startAedes } from '../../devkit/mqtt-broker';
import { until } from '../../devkit/until';
import { expectFlow, started } from '../redis/faults/rig';
import { listen, open, range, rejection } from '../support/messages';
import { atQos, clientOf, minimalWrapper, observedEngine, outcomeOf, persistent } from './fault-rig';

const CLIENTS = [
  ['a client of mqtt', (client) => client],
  ['a wrapper', minimalWrapper],
] as const;

/** Starts an aedes broker that disconnects a client for using any topic or filter for which `forbids` is true. */
function brokerThat(forbids: (topic: string) => boolean) {
  const verdict = (topic) => (forbids(topic) ? new Error('forbidden') : null);
  return started(
    startAedes({
      authorizeSubscribe: (_, wanted, answer) => answer(verdict(wanted.topic), wanted),
      authorizePublish: (_, packet, answer) => answer(verdict(packet.topic)),
    }),
  );
}

const isSecret = (topic: string) => topic.startsWith('secret');

describe.each(CLIENTS)('with %s', (_, wrap) => {
  it('only the filters over which the broker disconnects are refused', async () => {
    const client = wrap(clientOf(await brokerThat(isSecret), 4));
    const { pubsub } = observedEngine({ client, ...atQos(1), publishTimeout: 60_000 });
    const bystander = await listen(pubsub, 'open');
    const filters = ['a', 'secret/1', 'b', 'secret/2', 'c'];
    const outcomes = await Promise.all(filters.map((filter) => outcomeOf(listen(pubsub, filter))));
    expect(outcomes).toEqual(['ok', 'SUBSCRIBE_REFUSED', 'ok', 'SUBSCRIBE_REFUSED', 'ok']);
    await listen(pubsub, 'open');
    await Promise.all(range(100).map((n) => pubsub.publish('open', n)));
    expect(await bystander.got(100)).toEqual(range(100));
  });

  it('a filter that becomes forbidden ends only its own subscribers', async () => {
    let revoked = false;
    const broker = await brokerThat((topic) => revoked && isSecret(topic));
    const client = clientOf(broker, 4);
    const { pubsub } = observedEngine({ client: wrap(client) });
    const [iterator, bystander] = [await open(pubsub, 'secret'), await listen(pubsub, 'open')];
    revoked = true;
    client.stream.destroy();
    expect(await outcomeOf(iterator.next())).toBe('SUBSCRIBE_REFUSED');
    await listen(pubsub, 'open');
    await expectFlow(pubsub, 'open', bystander);
  });

  it('a filter outlasts four cuts that each take its SUBSCRIBE', async () => {
    let cuts = 0;
    const { pubsub } = observedEngine({ client: wrap(clientOf(await brokerThat(() => ++cuts <= 4), 4)) });
    await expectFlow(pubsub, 't', await listen(pubsub, 't'));
  });

  it('a client with reconnectPeriod 0 gives CLOSED when its connection is lost', async () => {
    const broker = await started(startAedes());
    const { pubsub } = observedEngine({ client: wrap(clientOf(broker, 4, { reconnectPeriod: 0 })) });
    const reading = outcomeOf((await open(pubsub, 't')).next());
    await broker.kill();
    expect(await reading).toBe('CLOSED');
    const work = [pubsub.publish('t', 1), listen(pubsub, 't')];
    expect(await Promise.all(work.map(outcomeOf))).toEqual(['CLOSED', 'CLOSED']);
  });

  it('a client that gives up after a refused CONNACK gives CLOSED, with the reason', async () => {
    const unavailable = Object.assign(new Error('unavailable'), { returnCode: 3 });
    const broker = await started(startAedes({ authenticate: (_c, _u, _p, answer) => answer(unavailable) }));
    const { pubsub } = observedEngine({ client: wrap(clientOf(broker, 4)) });
    const closed = { code: 'CLOSED', cause: { message: expect.stringContaining('Server unavailable') } };
    expect(await rejection(listen(pubsub, 't'))).toMatchObject(closed);
    expect(await rejection(pubsub.publish('t', 1))).toMatchObject(closed);
  });
});

it('a filter outlasts any number of connections that end as soon as they are made', async () => {
  const client = clientOf(await started(startAedes()), 4);
  const { pubsub } = observedEngine({ client });
  let cuts = 0;
  client.on('connect', () => ++cuts <= 10 && client.stream.destroy());
  const listener = await listen(pubsub, 't');
  expect(cuts).toBe(11);
  await expectFlow(pubsub, 't', listener);
});

it("one engine's forbidden filter doesn't fail another's on the same client", async () => {
  const client = clientOf(await brokerThat(isSecret), 4);
  const [a, b] = range(2).map(() => observedEngine({ client, keepClients: true }).pubsub);
  const work = [listen(a, 'secret'), listen(b, 'open')];
  expect(await Promise.all(work.map(outcomeOf))).toEqual(['SUBSCRIBE_REFUSED', 'ok']);
});

describe.each([
  [1, 'clean', () => ({})],
  [2, 'resumed', persistent],
] as const)('at QoS %i in a %s session', (qos, _, session) => {
  it('only the publishes over which the broker disconnects fail', async () => {
    const broker = await brokerThat(isSecret);
    const bystander = await listen(observedEngine({ client: clientOf(broker, 4) }).pubsub, 'open');
    const client = clientOf(broker, 4, session());
    const { pubsub, events } = observedEngine({ client, ...atQos(qos), publishTimeout: 60_000 });
    const forbidden = range(2).map(() => rejection(pubsub.publish('secret', 1)));
    await Promise.all(range(100).map((n) => pubsub.publish('open', n)));
    const givenUp = { code: 'PUBLISH_UNCONFIRMED', message: expect.stringContaining('connection ended') };
    expect(await Promise.all(forbidden)).toMatchObject([givenUp, givenUp]);
    await until(() => new Set(bystander.messages).size === 100, 'every other message');
    expect(events('error').filter(({ topic }) => topic === 'secret')).toHaveLength(2);
  });

  it('a publish outlasts three cuts that each take it', async () => {
    let cuts = 0;
    const client = clientOf(await brokerThat((topic) => topic === 't' && ++cuts <= 3), 4, session());
    expect(await outcomeOf(observedEngine({ client, ...atQos(qos) }).pubsub.publish('t', 1))).toBe('ok');
    expect(cuts).toBe(4);
  });
});

it('a wrapper gives a later subscriber the retained message, and goes on after a gap', async () => {
  const client = clientOf(await started(startAedes()), 4);
  const publishOptions = (topic) => ({ qos: 1, retain: topic === 'kept' });
  const { pubsub, gapOn } = observedEngine({ client: minimalWrapper(client), publishOptions });
  const [first, listener] = [await listen(pubsub, 'kept'), await listen(pubsub, 't')];
  await pubsub.publish('kept', 1);
  await first.got(1);
  expect(await (await listen(pubsub, 'kept')).got(1)).toEqual([1]);
  client.stream.destroy();
  await gapOn('t');
  await expectFlow(pubsub, 't', listener);
});
