// Each MQTT library on its defaults. A library is loaded only by the process that measures it.
import type { Socket } from 'node:net';
import type { Message } from '../workloads/message';

/** What the MQTT workload needs of a library. */
export interface MqttEngine {
  publish(topic: string, message: Message): Promise<unknown> | void;
  iterate(topic: string): AsyncIterator<Message>;
  close(): Promise<unknown>;
}

/** Both libraries take these options, and `onMQTTSubscribe` is the one way that both tell of a granted filter. */
export type OpenMqtt = (options: { brokerUrl: string; onMQTTSubscribe: () => void }) => Promise<MqttEngine>;

/** The `mqtt` 2 client, which `graphql-mqtt-subscriptions` keeps private and has no method to end. */
interface OldClient {
  stream: Socket;
  end(force: boolean, done: () => void): void;
}

/** This package, from `dist`. */
export const ours: OpenMqtt = async (options) => {
  const { MQTTPubSub } = await import('graphql-redis-pubsub/mqtt');
  const pubsub = new MQTTPubSub<Record<string, Message>>(options);
  return {
    publish: (topic, message) => pubsub.publish(topic, message),
    iterate: (topic) => pubsub.asyncIterator(topic),
    close: () => pubsub.close(),
  };
};

/** `graphql-mqtt-subscriptions`. It leaves Nagle's algorithm on; `noDelay` turns it off, as ours does. */
export function incumbent({ noDelay = false } = {}): OpenMqtt {
  return async (options) => {
    const { MQTTPubSub } = await import('graphql-mqtt-subscriptions');
    const pubsub = new MQTTPubSub(options);
    const client = Reflect.get(pubsub, 'mqttConnection') as OldClient;
    if (noDelay) client.stream.setNoDelay(true);
    return {
      publish: (topic, message) => void pubsub.publish(topic, message),
      iterate: (topic) => pubsub.asyncIterator<Message>(topic),
      close: () => new Promise<void>((resolve) => client.end(false, resolve)),
    };
  };
}
