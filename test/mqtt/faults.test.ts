import { once } from 'node:events';
import { type AddressInfo, connect } from 'node:net';
import { describe, expect, it, onTestFinished } from 'vitest';
import { createWebSocketStream, WebSocketServer } from 'ws';
import { startAedes } from '../../devkit/mqtt-broker';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { expectFlow, HEARTBEAT, started } from '../redis/faults/rig';
import { listen, open, range, rejection, take } from '../support/messages';
import {
  atQos,
  brokerAndRelay,
  clientOf,
  observedEngine,
  outcomeOf,
  persistent,
  PROTOCOLS,
  takeDown,
  topicsSentTo,
  urlOf,
} from './fault-rig';

const FAULTS = {
  'a restart': ({ broker }) => broker.kill().then(() => broker.start()),
  'a cut': ({ relay }) => relay.cut(),
  'vanishing packets': ({ relay }) => {
    relay.vanish();
    relay.heal();
  },
};

/** Publishes numbers through two faults, and checks what the same engine's subscriber makes of them. */
async function expectToSurvive(options, qos: 0 | 1 | 2, fault: () => unknown) {
  const { pubsub, gaps } = observedEngine({ ...options, ...atQos(qos), heartbeat: HEARTBEAT });
  const seen: any[] = [];
  const iterator = await open(pubsub, 'load/+', { onGap: 'initial', initial: () => ['gap'] });
  const reading = (async () => {
    for await (const value of iterator) seen.push(value);
  })();
  const outcomes: Promise<string>[] = [];
  const load = setInterval(() => {
    for (let i = 0; i < 4 && outcomes.length < 50_000; i++) {
      outcomes.push(outcomeOf(pubsub.publish('load/n', outcomes.length)));
    }
  }, 4);
  onTestFinished(() => clearInterval(load));
  const flowing = (from = outcomes.length) => until(() => seen.at(-1) > from + 20, 'messages to flow');
  for (const round of [1, 2]) {
    await flowing();
    await fault();
    await until(() => gaps().length >= round, 'a gap');
  }
  await flowing();
  clearInterval(load);
  const allowed = ['ok', 'PUBLISH_UNCONFIRMED'];
  expect((await Promise.all(outcomes)).filter((outcome) => !allowed.includes(outcome))).toEqual([]);
  await until(() => seen.at(-1) === outcomes.length - 1, 'the last message');
  await iterator.return();
  await reading;

  // Within one connection the numbers are consecutive. A jump is allowed only where a gap stands.
  let last = -1;
  let excused = false;
  const unexcused: number[][] = [];
  for (const n of seen.slice(1)) {
    if (n === 'gap') {
      excused = true;
      continue;
    }
    if (n <= last || (n > last + 1 && !excused)) unexcused.push([last, n]);
    [last, excused] = [n, false];
  }
  expect(unexcused).toEqual([]);
}

describe.each(PROTOCOLS)('on protocol %s', (_, version) => {
  describe.each(Object.entries(FAULTS))('after %s under load', (_name, fault) => {
    it.each([0, 1, 2] as const)('order holds and a gap covers each loss at QoS %i', async (qos) => {
      const rig = await brokerAndRelay();
      await expectToSurvive({ client: clientOf(rig.relay, version) }, qos, () => fault(rig));
    });
  });

  it('delivers publishes whose answers were lost once each at QoS 2 in a resumed session', async () => {
    const { broker, relay } = await brokerAndRelay();
    const reader = observedEngine({ client: clientOf(broker, version), ...atQos(2) });
    const { got } = await listen(reader.pubsub, 't');
    const client = clientOf(relay, version, persistent());
    const { pubsub, connected } = observedEngine({ client, ...atQos(2), heartbeat: HEARTBEAT });
    await connected();
    relay.dropReplies();
    relay.heal();
    await Promise.all(range(100).map((n) => pubsub.publish('t', n)));
    expect(await got(100)).toEqual(range(100));
  });

  it('takes a resumed session for a gap, and acts on onGap', async () => {
    const { relay } = await brokerAndRelay();
    const client = clientOf(relay, version, persistent());
    const { pubsub, gapOn } = observedEngine({ client, ...atQos(1) });
    let loads = 0;
    const ignoring = await open(pubsub, 't');
    const failing = await open(pubsub, 't', { onGap: 'error' });
    const reloading = await open(pubsub, 't', { onGap: 'initial', initial: () => [`load ${++loads}`] });
    expect(await take(reloading, 1)).toEqual(['load 1']);
    const resumed = new Promise((resolve) => client.once('connect', (ack) => resolve(ack.sessionPresent)));
    relay.cut();
    expect(await resumed).toBe(true);
    await gapOn('t');
    await pubsub.publish('t', 'after');
    expect(await rejection(failing.next())).toMatchObject({ code: 'GAP' });
    expect(await take(reloading, 2)).toEqual(['load 2', 'after']);
    expect(await take(ignoring, 1)).toEqual(['after']);
  });

  it.each([
    ['clean', () => ({})],
    ['resumed', persistent],
  ])('applies what was subscribed and unsubscribed while down to a %s session', async (_kind, session) => {
    const { relay } = await brokerAndRelay();
    const client = clientOf(relay, version, session());
    const sent = topicsSentTo(client);
    const { pubsub, gaps, gapOn } = observedEngine({ client });
    const [dropped, unheard] = await Promise.all(
      ['dropped', 'unheard', 'kept'].map((t) => listen(pubsub, t)),
    );
    relay.vanish();
    pubsub.unsubscribe(unheard.id);
    await until(() => Object.keys(client.outgoing).length === 1, 'the UNSUBSCRIBE to go out');
    const bringBack = await takeDown(client, relay);
    pubsub.unsubscribe(dropped.id);
    const adding = listen(pubsub, 'added');
    bringBack();
    const added = await adding;
    await gapOn('kept');
    for (const topic of ['dropped', 'unheard', 'kept', 'added']) await pubsub.publish(topic, 1);
    await added.got(1);
    expect(sent).toEqual(['kept', 'added']);
    expect(gaps()).toEqual(['kept']);
  });

  it('restores 5,000 filters, and names each in one gap', async () => {
    const { relay } = await brokerAndRelay();
    const { pubsub, gaps } = observedEngine({ client: clientOf(relay, version) });
    const topics = range(5000).map((n) => `${n % 70}/${n}`);
    const heard: string[] = [];
    await Promise.all(topics.map((topic) => pubsub.subscribe(topic, (text) => void heard.push(text))));
    relay.cut();
    await until(() => gaps().length >= topics.length, 'every gap');
    await Promise.all(topics.map((topic) => pubsub.publish(topic, topic)));
    await until(() => heard.length >= topics.length, 'every message');
    expect(heard).toEqual(topics);
    expect(gaps().toSorted()).toEqual(topics.toSorted());
  });
});

it('survives restarts of aedes under load with a client of its own', async () => {
  const broker = await started(startAedes());
  await expectToSurvive({ brokerUrl: broker.url }, 0, () => FAULTS['a restart']({ broker }));
});

describe('the heartbeat', () => {
  async function behindWebSocket(broker) {
    const server = new WebSocketServer({ host: broker.host, port: 0 });
    server.on('connection', (socket) => {
      const outer = createWebSocketStream(socket);
      const inner = connect({ host: broker.host, port: broker.port, noDelay: true });
      outer.on('error', () => inner.destroy()).pipe(inner);
      inner.on('error', () => outer.destroy()).pipe(outer);
    });
    onTestFinished(() => server.close());
    await once(server, 'listening');
    return { host: broker.host, port: (server.address() as AddressInfo).port };
  }

  it.each(['mqtt', 'ws'])('leaves an idle %s connection alone, and replaces a silent one', async (scheme) => {
    const broker = await started(startAedes());
    const relay = await started(startRelay(scheme === 'ws' ? await behindWebSocket(broker) : broker));
    const client = clientOf(relay, 4, { scheme });
    const { pubsub, events, gapOn } = observedEngine({ client, heartbeat: HEARTBEAT });
    const listener = await listen(pubsub, 't');
    let answers = 0;
    client.on('packetreceive', ({ cmd }) => (answers += Number(cmd === 'pingresp')));
    await until(() => answers >= 4, 'four heartbeats');
    expect(events('disconnected')).toEqual([]);
    FAULTS['vanishing packets']({ relay });
    await gapOn('t');
    expect(events('error')[0].error.message).toContain('silent');
    await expectFlow(pubsub, 't', listener);
  });

  it('replaces a connection that the broker never greets', async () => {
    const { relay } = await brokerAndRelay();
    relay.vanish();
    const { pubsub, events } = observedEngine({ brokerUrl: urlOf(relay), heartbeat: HEARTBEAT });
    const listening = listen(pubsub, 't');
    await until(() => events('error').length > 0, 'the first attempt to be given up');
    relay.heal();
    await expectFlow(pubsub, 't', await listening);
  });
});
