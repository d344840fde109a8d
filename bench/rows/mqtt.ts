import { startMosquitto } from '../../devkit/mqtt-broker';
import type { Row } from '../harness/row';
import { incumbent, ours } from '../mqtt/engines';
import { rooms } from '../mqtt/rooms';

const onMosquitto = {
  unit: 'messages/s',
  async start() {
    const broker = await startMosquitto({ config: ['set_tcp_nodelay true'] });
    return { servers: { brokerUrl: broker.url }, stop: () => broker.stop() };
  },
};

/** `MQTTPubSub` against `graphql-mqtt-subscriptions`, and against itself with ten times the topics. */
export const mqttRows: Row<{ brokerUrl: string }>[] = [
  {
    ...onMosquitto,
    name: 'mqtt-topics',
    title: 'MQTT, 1,000 subscribed topics, 200 messages in flight',
    must: 20,
    aim: 100,
    contenders: { ours: rooms(ours, 1000), incumbent: rooms(incumbent(), 1000) },
  },
  {
    ...onMosquitto,
    name: 'mqtt-one',
    title: 'MQTT, one topic, 200 messages in flight',
    must: 1,
    contenders: {
      ours: rooms(ours, 1),
      incumbent: rooms(incumbent(), 1),
      'incumbent, no delay': rooms(incumbent({ noDelay: true }), 1),
    },
  },
  {
    ...onMosquitto,
    name: 'mqtt-flat',
    title: 'ten times the size: MQTT, 10,000 subscribed topics',
    baseline: 'usual size',
    contenders: { ours: rooms(ours, 10_000), 'usual size': rooms(ours, 1000) },
  },
];
