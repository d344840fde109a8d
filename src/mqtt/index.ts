export { MQTTPubSub } from './mqtt-pubsub';
export type { PublishOptionsResolver, PubSubMQTTOptions, SubscribeOptionsResolver } from './options';
