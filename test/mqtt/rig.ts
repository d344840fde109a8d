import { connectAsync, type MqttClient } from 'mqtt';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { type Broker, type MosquittoOptions, startMosquitto } from '../../devkit/mqtt-broker';
import { until } from '../../devkit/until';
import { MQTTPubSub } from '../../src/mqtt';
import { listen } from '../support/messages';

/** `protocolVersion` 4 is 3.1.1. */
export const PROTOCOLS = [
  { protocol: '3.1.1', version: 4 },
  { protocol: '5', version: 5 },
] as const;

let serial = 0;

/** A topic level that no other test uses. */
export const unique = () => `t${++serial}`;

/** Options that give every publish and subscription one QoS. */
export const atQos = (qos: number) => ({
  publishOptions: () => ({ qos }),
  subscribeOptions: () => ({ qos }),
});

/** Waits until the engine has had all that the broker owes it so far, at the engine's QoS. */
export async function drain(pubsub) {
  const topic = `$drain/${unique()}`;
  const witness = await listen(pubsub, topic);
  await pubsub.publish(topic, null);
  await witness.got(1);
  pubsub.unsubscribe(witness.id);
}

/** Subscribes an iterator to a filter, and returns an array that collects the topic of each message. */
export async function topicsOf(pubsub, filter: string) {
  const topics: string[] = [];
  const iterator = pubsub.asyncIterator(filter, { filter: (_, { topic }) => void topics.push(topic) });
  await iterator.ready();
  return topics;
}

/** A Mosquitto for the enclosing suite, and engines and clients on it that end with their test. */
export function useMosquitto(version: 4 | 5, options?: MosquittoOptions) {
  let broker: Broker;
  beforeAll(async () => void (broker = await startMosquitto(options)));
  afterAll(() => broker.stop());

  async function connect(url = broker.url): Promise<MqttClient> {
    const client = await connectAsync(url, { protocolVersion: version, reconnectPeriod: 0 });
    (client.stream as any).setNoDelay(true);
    onTestFinished(() => client.endAsync(true));
    return client;
  }

  /** `sent` and `received` are the packets of the engine's client. */
  async function engine(own: object = {}, url?: string) {
    const client = await connect(url);
    const [events, sent, received]: any[][] = [[], [], []];
    client.on('packetsend', (packet) => sent!.push(packet));
    client.on('packetreceive', (packet) => received!.push(packet));
    const pubsub = new MQTTPubSub({ client, onEvent: (event) => void events!.push(event), ...own });
    onTestFinished(async () => {
      await pubsub.close();
    });
    return { pubsub, client, events: events!, sent: sent!, received: received! };
  }

  /** A plain client that keeps the packets of a filter. */
  async function observe(filter: string) {
    const client = await connect();
    const packets: any[] = [];
    client.on('message', (_topic, _body, packet) => packets.push(packet));
    await client.subscribeAsync(filter, { qos: 2 });
    const got = (count: number) =>
      until(() => packets.length >= count, `${count} on ${filter}`).then(() => packets);
    return { client, packets, got };
  }

  return { connect, engine, observe, broker: () => broker };
}
