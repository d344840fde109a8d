import { connect, connectAsync, type MqttClient } from 'mqtt';
import { type Broker, startAedes, startBroker, startMosquitto } from '../../devkit/mqtt-broker';
import { MQTTPubSub } from '../../src/mqtt';
import { wrapped } from '../mqtt/fault-rig';
import type { Capabilities, Harness } from './harness';
import { startTap } from './mqtt-tap';

const mqtt: Capabilities = {
  shared: true,
  wildcard: '#',
  buffersAsJson: true,
  allowsTopic: (topic) => topic !== '' && !/[+#\p{Cc}]/u.test(topic),
};

function onBroker(
  name: string,
  start: () => Promise<Broker>,
  protocolVersion: 4 | 5,
  wrap?: typeof wrapped,
): Harness {
  return {
    name,
    can: mqtt,
    async start() {
      const broker = await start();
      const tap = await startTap(broker, protocolVersion);
      const device = await connectAsync(broker.url);
      const clients: MqttClient[] = [];

      function connection() {
        if (protocolVersion === 4 && !wrap) return { brokerUrl: tap.url };
        const client = connect(tap.url, { protocolVersion });
        clients.push(client);
        const qos1 = () => ({ qos: 1 });
        // The client is kept open, so that only the engine's own UNSUBSCRIBE can bring the count back to zero.
        return {
          client: wrap?.(client) ?? client,
          keepClients: true,
          publishOptions: qos1,
          subscribeOptions: qos1,
        };
      }

      return {
        engine: (options) => new MQTTPubSub({ ...connection(), ...options }),
        publish: (topic, body) => device.publishAsync(topic, body),
        subscribed: tap.subscribed,
        reset: () => Promise.all(clients.splice(0).map((client) => client.endAsync(true))),
        async stop() {
          await device.endAsync();
          await tap.stop();
          await broker.stop();
        },
      };
    },
  };
}

export const mqtt311 = onBroker('MQTT 3.1.1 at QoS 0, Mosquitto or else aedes', startBroker, 4);
export const aedes = onBroker('MQTT 3.1.1 at QoS 0, aedes', startAedes, 4);
// On 3.1.1 nothing slows a publisher down to its subscriber, and Mosquitto drops what overflows its queue.
const unboundedMosquitto = () => startMosquitto({ config: ['max_queued_messages 0'] });
export const publicMethods = onBroker(
  'MQTT 3.1.1 at QoS 1, through a wrapper',
  unboundedMosquitto,
  4,
  wrapped,
);
export const mosquitto5 = onBroker('MQTT 5 at QoS 1, Mosquitto', startMosquitto, 5);
