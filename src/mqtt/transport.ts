import type { Hub } from '../core/hub';
import type { Outgoing } from '../core/outgoing';
import type { Route, Subscription } from '../core/route';
import type { Transport } from '../core/transport';
import { MqttClientAdapter } from './client-adapter';
import { connectTo } from './connect';
import type { PubSubMQTTOptions } from './options';
import { probeBroker } from './probe';
import { MqttPublisher } from './publisher';
import { MqttSession } from './session';
import { MqttSubscriber } from './subscriber';
import { isPattern } from './topics';

/** Connects the engine to an MQTT broker, through a publisher and a subscriber that share one client. */
export class MqttTransport implements Transport {
  readonly system = 'mqtt';
  readonly mayWithholdMessages = true;
  readonly mayReorderTopics = true;
  readonly isPattern = isPattern;
  private readonly session: MqttSession;
  private readonly publisher: MqttPublisher;
  private readonly subscriber: MqttSubscriber;
  private readonly keep: boolean;

  constructor(hub: Hub, options: PubSubMQTTOptions) {
    const prefix = (options.prefix ?? '').toWellFormed();
    this.keep = options.client != null && options.keepClients === true;
    this.session = new MqttSession(
      MqttClientAdapter.of(options.client ?? connectTo(options.brokerUrl)),
      hub,
      options.connectionListener,
    );
    // The subscriber is created first so that, after a reconnect, it subscribes before the waiting publishes are
    // sent.
    this.subscriber = new MqttSubscriber(hub, this.session, prefix, options);
    this.publisher = new MqttPublisher(hub.publishes, this.session, prefix, options.publishOptions);
    hub.health.watch('every topic', () => probeBroker(this.session));
  }

  get connected(): boolean {
    return this.session.up;
  }

  subscribe(route: Route): void {
    this.subscriber.subscribe(route);
  }

  join(subscription: Subscription, trigger: unknown, options: unknown): void {
    this.subscriber.join(subscription, trigger, options);
  }

  unsubscribe(route: Route): void {
    this.subscriber.unsubscribe(route);
  }

  publish(message: Outgoing): void {
    this.publisher.publish(message);
  }

  async close(): Promise<void> {
    await this.subscriber.close();
    this.publisher.close();
    await this.session.close(this.keep);
  }
}
