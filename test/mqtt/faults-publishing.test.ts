import { pbkdf2Sync, randomBytes } from 'node:crypto';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { until } from '../../devkit/until';
import { MqttTransport } from '../../src/mqtt/transport';
import { expectFlow, expectHidden } from '../redis/faults/rig';
import { listen, nextTurn, range, rejection } from '../support/messages';
import {
  atQos,
  brokerAndRelay,
  clientOf,
  observedEngine,
  outcomeOf,
  persistent,
  PROTOCOLS,
  takeDown,
} from './fault-rig';

const publishTimeout = 400;

/** Publishes until one is confirmed, since the deadline is short and the machine may be busy. */
const getThrough = (pubsub, topic: string) =>
  until(async () => (await outcomeOf(pubsub.publish(topic, 'through'))) === 'ok', 'a publish to get through');

describe.each(PROTOCOLS)('on protocol %s', (_, version) => {
  it.each([0, 1, 2] as const)('neither keeps nor sends what timed out at QoS %i', async (qos) => {
    const { broker, relay } = await brokerAndRelay();
    const { got } = await listen(observedEngine({ client: clientOf(broker, version) }).pubsub, 't');
    const client = clientOf(relay, version);
    const { pubsub, connected } = observedEngine({ client, ...atQos(qos), publishTimeout });
    await connected();
    const bringBack = await takeDown(client, relay);
    const outcomes = await Promise.all(range(500).map((n) => outcomeOf(pubsub.publish('t', n))));
    expect(new Set(outcomes)).toEqual(new Set(['PUBLISH_TIMEOUT']));
    expect([client.queue, client.outgoing]).toEqual([[], {}]);
    bringBack();
    await getThrough(pubsub, 't');
    expect((await got(1))[0]).toBe('through');
  });

  it('holds no more than the latest publishes however long the outage is', async () => {
    const { relay } = await brokerAndRelay();
    const client = clientOf(relay, version);
    const { pubsub, connected } = observedEngine({ client, ...atQos(1), publishTimeout: 20 });
    await connected();
    await takeDown(client, relay);
    const publishing = vi.spyOn(MqttTransport.prototype, 'publish');
    onTestFinished(() => publishing.mockRestore());
    for (let round = 0; round < 10; round++) {
      const iterators = range(100).map((n) => pubsub.asyncIterator(`${round}/${n}`));
      const reads = iterators.map((iterator) => iterator.next());
      await Promise.all(range(100).map((n) => outcomeOf(pubsub.publish('t', n))));
      await Promise.all([...iterators.map((iterator) => iterator.return()), ...reads]);
    }
    await nextTurn();
    const { publisher, subscriber } = publishing.mock.contexts[0] as any;
    const { table, unwanted } = subscriber;
    expect(publisher.waiting.size).toBeLessThanOrEqual(100);
    expect([table.filters.size, table.changed.size, unwanted.size]).toEqual([0, 0, 0]);
    expect([client.queue, client.outgoing]).toEqual([[], {}]);
  });

  it.each([1, 2] as const)('calls an unanswered publish at QoS %i unconfirmed, and drops it', async (qos) => {
    const { broker, relay } = await brokerAndRelay();
    const { got } = await listen(observedEngine({ client: clientOf(broker, version) }).pubsub, 't');
    const client = clientOf(relay, version);
    const { pubsub, connected } = observedEngine({ client, ...atQos(qos), publishTimeout });
    await connected();
    relay.vanish();
    expect(await outcomeOf(pubsub.publish('t', 'lost'))).toBe('PUBLISH_UNCONFIRMED');
    relay.heal();
    relay.cut();
    await getThrough(pubsub, 't');
    expect((await got(1))[0]).toBe('through');
  });

  it('refuses past maxPendingBytes, and sends the rest in order when the broker is back', async () => {
    const { relay } = await brokerAndRelay();
    const client = clientOf(relay, version);
    const { pubsub } = observedEngine({ client, ...atQos(1), maxPendingBytes: 12 });
    const { got } = await listen(pubsub, 't');
    const bringBack = await takeDown(client, relay);
    const accepted = range(3, 1000).map((n) => pubsub.publish('t', n));
    expect(await outcomeOf(pubsub.publish('t', 1003))).toBe('TOO_MANY_PENDING');
    bringBack();
    await Promise.all(accepted);
    await pubsub.publish('t', 1004);
    expect(await got(4)).toEqual([1000, 1001, 1002, 1004]);
  });
});

describe('a message over which the broker ends the connection', () => {
  it.each([
    [1, 'clean', () => ({})],
    [2, 'clean', () => ({})],
    [1, 'resumed', persistent],
    [2, 'resumed', persistent],
  ] as const)('is given up at QoS %i in a %s session', async (qos, _, session) => {
    const { broker } = await brokerAndRelay({ config: ['max_packet_size 1000'] });
    const client = clientOf(broker, 4, session());
    const { pubsub, gapOn } = observedEngine({ client, ...atQos(qos), publishTimeout });
    const { got } = await listen(pubsub, 't');
    expect(await outcomeOf(pubsub.publish('t', 'x'.repeat(2000)))).toBe('PUBLISH_UNCONFIRMED');
    await gapOn('t');
    await getThrough(pubsub, 't');
    expect((await got(1))[0]).toBe('through');
  });

  it('is refused on protocol 5, where the broker names its limit', async () => {
    const { broker } = await brokerAndRelay({ config: ['max_packet_size 1000'] });
    const { pubsub, events } = observedEngine({ client: clientOf(broker, 5), ...atQos(1) });
    const listener = await listen(pubsub, 't');
    expect(await outcomeOf(pubsub.publish('t', 'x'.repeat(2000)))).toBe('PUBLISH_REFUSED');
    await expectFlow(pubsub, 't', listener);
    expect(events('disconnected')).toEqual([]);
  });
});

describe('a password', () => {
  const WRONG = 'not-the-password';

  async function guardedBroker() {
    const salt = randomBytes(12);
    const hash = pbkdf2Sync('right', salt, 101, 64, 'sha512');
    const files = { users: `app:$7$101$${salt.toString('base64')}$${hash.toString('base64')}\n` };
    const { broker } = await brokerAndRelay({
      config: ['allow_anonymous false', 'password_file users'],
      files,
    });
    return { broker, urlWith: (password) => `mqtt://app:${password}@${broker.host}:${broker.port}` };
  }

  async function expectRefusals(options) {
    const { pubsub, log } = observedEngine({ ...options, publishTimeout: 60_000 });
    const attempt = () => Promise.all([pubsub.publish('t', 1), listen(pubsub, 't')].map(rejection));
    for (const errors of [await attempt(), await attempt()]) {
      expect(errors.map(({ code }) => code)).toEqual(['PUBLISH_REFUSED', 'SUBSCRIBE_REFUSED']);
      expectHidden(WRONG, [errors, log, pubsub.stats()]);
    }
  }

  it('works if it is right', async () => {
    const { pubsub } = observedEngine({ brokerUrl: (await guardedBroker()).urlWith('right') });
    await expectFlow(pubsub, 't', await listen(pubsub, 't'));
  });

  it.each(PROTOCOLS)('refuses work at once if it is wrong, on protocol %s', async (_, version) => {
    const { broker } = await guardedBroker();
    await expectRefusals({
      client: clientOf(broker, version, { username: 'app', password: WRONG, reconnectOnConnackError: true }),
    });
  });

  it('stays out of the log if it is wrong and in the URL', async () => {
    const logged = vi.spyOn(console, 'error').mockImplementation(() => {});
    onTestFinished(() => logged.mockRestore());
    await expectRefusals({ brokerUrl: (await guardedBroker()).urlWith(WRONG), onEvent: undefined });
    expect(logged).toHaveBeenCalled();
    expectHidden(WRONG, logged.mock.calls);
  });
});
