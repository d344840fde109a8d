import { Engine } from '../engine';
import { checkMqttOptions, type PubSubMQTTOptions } from './options';
import { MqttTransport } from './transport';

/**
 * Carries events between servers and devices over an MQTT broker. `+` and `#` in a topic are wildcards. `Events`,
 * if given, maps topics to their payloads.
 */
// oxlint-disable-next-line typescript/no-explicit-any -- untyped, as graphql-mqtt-subscriptions is
export class MQTTPubSub<Events = any> extends Engine<Events> {
  constructor(options: PubSubMQTTOptions = {}) {
    checkMqttOptions(options);
    const encoding = (options.parseMessageWithEncoding ?? undefined) as BufferEncoding | undefined;
    super(options, (hub) => new MqttTransport(hub, options), { encoding, buffersAsJson: true });
  }
}
