import { randomUUID } from 'node:crypto';
import { connect } from 'mqtt';
import { onTestFinished } from 'vitest';
import { type MosquittoOptions, startMosquitto } from '../../devkit/mqtt-broker';
import { startRelay } from '../../devkit/relay';
import { until } from '../../devkit/until';
import { MQTTPubSub } from '../../src/mqtt';
import { started } from '../redis/faults/rig';

/** For `describe.each`: each protocol's name, and its number in the client's options. */
export const PROTOCOLS: [string, 4 | 5][] = [
  ['3.1.1', 4],
  ['5', 5],
];

export const urlOf = ({ host, port }, scheme = 'mqtt') => `${scheme}://${host}:${port}`;

/** An engine's options for one QoS in both directions. */
export const atQos = (qos: 0 | 1 | 2) => ({
  publishOptions: () => ({ qos }),
  subscribeOptions: () => ({ qos }),
});

/** A client's options for a session that outlives its connections. */
export const persistent = () => ({
  clean: false,
  clientId: randomUUID(),
  properties: { sessionExpiryInterval: 600 },
});

/** Mosquitto and a relay to it. It queues without a limit, so that only a fault can lose a message. */
export async function brokerAndRelay({ config = [], files }: MosquittoOptions = {}) {
  const broker = await started(startMosquitto({ config: ['max_queued_messages 0', ...config], files }));
  return { broker, relay: await started(startRelay(broker)) };
}

/** A client that reconnects quickly and is ended after the test. */
export function clientOf(target, protocolVersion: 4 | 5, { scheme, ...options }: any = {}) {
  const client = connect(urlOf(target, scheme), { protocolVersion, reconnectPeriod: 40, ...options });
  onTestFinished(() => void client.on('error', () => {}).end(true));
  return client;
}

/** Only the essential methods of a client, as an application's own wrapper passes them on. */
export const minimalWrapper = (client): any =>
  Object.fromEntries(
    ['on', 'publish', 'subscribe', 'unsubscribe', 'end'].map((name) => [
      name,
      (...args) => void client[name](...args),
    ]),
  );

/** The topics of all that the broker sends to a client, whether or not an engine wants it. */
export function topicsSentTo(client) {
  const topics: string[] = [];
  client.on('message', (topic) => topics.push(topic));
  return topics;
}

/** An engine that is closed after the test, and the events that it has sent. */
export function observedEngine(options: ({ client: any } | { brokerUrl: string }) & Record<string, unknown>) {
  const log: any[] = [];
  const pubsub = new MQTTPubSub({ onEvent: (event) => log.push(event), ...options });
  onTestFinished(async () => {
    await pubsub.close({ endIterators: true });
  });
  const events = (type: string) => log.filter((event) => event.type === type);
  const gaps = (): string[] => events('gap').flatMap(({ topics, patterns }) => [...topics, ...patterns]);
  return {
    pubsub,
    log,
    events,
    gaps,
    gapOn: (name: string) => until(() => gaps().includes(name), `a gap on ${name}`),
    connected: () => until(() => pubsub.stats().connected, 'the connection'),
    disconnected: () => until(() => events('disconnected').length > 0, 'the connection to be lost'),
  };
}

/** Keeps a client away from its broker until the function that this resolves is called. */
export async function takeDown(client, relay) {
  relay.vanish();
  relay.cut();
  await until(() => !client.connected, 'the connection to be lost');
  return () => {
    relay.heal();
    relay.cut();
  };
}

/** `'ok'`, or the code of the error. */
export const outcomeOf = (promise: Promise<unknown>): Promise<string> =>
  promise.then(
    () => 'ok',
    (error) => error.code,
  );
