import type { IClientPublishOptions, IClientSubscribeOptions, ISubscriptionGrant, MqttClient } from 'mqtt';
import { aBoolean, aFunction, anObject, aString, check, checkOptions, isObject } from '../core/check';
import type { PubSubOptions } from '../engine';
import { isLiteral } from './topics';

/* oxlint-disable typescript/no-explicit-any -- functions typed for graphql-mqtt-subscriptions must fit */

/** Gives the options of one publish, such as `qos` and `retain`. */
export type PublishOptionsResolver = (
  trigger: string,
  payload: any,
) => IClientPublishOptions | undefined | PromiseLike<IClientPublishOptions | undefined>;

/** Gives the options of one subscriber, such as `qos`. It gets what was passed to `subscribe` or `asyncIterator`. */
export type SubscribeOptionsResolver = (
  trigger: string,
  options?: any,
) => Partial<IClientSubscribeOptions> | undefined | PromiseLike<Partial<IClientSubscribeOptions> | undefined>;

type TriggerTransform = (trigger: string | Array<string | number>, options?: any) => string;

/* oxlint-enable typescript/no-explicit-any */

/** Options of `MQTTPubSub`. */
export interface PubSubMQTTOptions extends Omit<
  PubSubOptions,
  'durable' | 'messageEventName' | 'pmessageEventName' | 'triggerTransform'
> {
  /** Where to connect, with protocol 3.1.1. Default: `mqtt://localhost`. */
  brokerUrl?: string;
  /** A client of `mqtt` 5, in place of `brokerUrl`: for protocol 5, certificates or a persistent session. */
  client?: MqttClient;
  /** `close()` leaves your client open, for when the rest of the application uses it too. */
  keepClients?: boolean;
  /** Called with the broker's answer at each connect, and with each error. */
  connectionListener?: (error: Error) => void;
  /** Default: QoS 0, not retained. Publishes keep their order however long it takes. */
  publishOptions?: PublishOptionsResolver;
  /** Default: QoS 0. A filter has the highest QoS that any of its subscribers asked for. */
  subscribeOptions?: SubscribeOptionsResolver;
  /** Makes a subscriber's filter from its trigger and options. `publish` doesn't use it. */
  triggerTransform?: TriggerTransform;
  /** Called when the broker grants a filter to its first subscriber. An iterator's `id` is -1. */
  onMQTTSubscribe?: (id: number, granted: ISubscriptionGrant[]) => void;
  /** The encoding of text on the wire, both ways, as `Buffer` names it. Default: UTF-8. */
  parseMessageWithEncoding?: string;
}

const RULES = {
  brokerUrl: aString,
  keepClients: aBoolean,
  connectionListener: aFunction,
  publishOptions: aFunction,
  subscribeOptions: aFunction,
  onMQTTSubscribe: aFunction,
  client: {
    expected: 'a client of mqtt 5',
    test: (value: unknown): boolean => isObject(value) && typeof value.publishAsync === 'function',
  },
  prefix: {
    expected: 'a string without +, # or control characters',
    test: (value: unknown): boolean => typeof value === 'string' && isLiteral(value),
  },
  parseMessageWithEncoding: {
    expected: 'the name of an encoding',
    test: (value: unknown): boolean => Buffer.isEncoding(value as string),
  },
};

const ONLY_REDIS = [
  'durable',
  'sharded',
  'connection',
  'publisher',
  'subscriber',
  'messageEventName',
  'pmessageEventName',
];

/** @internal Throws if an option is wrong. */
export function checkMqttOptions(options: PubSubMQTTOptions): void {
  check('The options', options, anObject);
  const foreign = ONLY_REDIS.find((name) => (options as Record<string, unknown>)[name]);
  if (foreign)
    throw new TypeError(`${foreign} is an option that only Redis has, and MQTTPubSub can't take it`);
  checkOptions(options, RULES);
}
