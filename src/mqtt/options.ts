import type { IClientPublishOptions, IClientSubscribeOptions, ISubscriptionGrant, MqttClient } from 'mqtt';
import { ENGINE_OPTION_KEYS, type PubSubOptions } from '../engine';
import {
  aBoolean,
  aFunction,
  anObject,
  aString,
  check,
  checkOptions,
  isObject,
  type Rule,
} from '../util/check';
import { warnOfMisspeltKeys } from '../util/misspelt-keys';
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

type FilterTransform = (trigger: string | Array<string | number>, options?: any) => string;

/* oxlint-enable typescript/no-explicit-any */

/** A client that has only `mqtt`'s four essential methods, such as a wrapper or a test's own. */
export interface MinimalMqttClient {
  on(event: never, listener: never): unknown;
  publish(topic: string, message: never, options: never, callback: never): unknown;
  subscribe(filter: string, options: never, callback: never): unknown;
  unsubscribe(filter: string, ...rest: never[]): unknown;
}

/** Options of `MQTTPubSub`. */
export interface PubSubMQTTOptions extends Omit<
  PubSubOptions,
  'durable' | 'messageEventName' | 'pmessageEventName' | 'triggerTransform'
> {
  /** Where to connect, with protocol 3.1.1. Default: `mqtt://localhost`. */
  brokerUrl?: string | undefined;
  /** A client of `mqtt`, or a wrapper or mock of one, in place of `brokerUrl`: for protocol 5, certificates or a persistent session. */
  client?: MqttClient | MinimalMqttClient | undefined;
  /** `close()` leaves your client open, for when the rest of the application uses it too. */
  keepClients?: boolean | undefined;
  /** Called with the broker's answer at each connect, and with each error. */
  connectionListener?: ((error: Error) => void) | undefined;
  /** Default: QoS 0, not retained. Publishes keep their order however long it takes. */
  publishOptions?: PublishOptionsResolver | undefined;
  /** Default: QoS 0. A filter has the highest QoS that any of its subscribers asked for. */
  subscribeOptions?: SubscribeOptionsResolver | undefined;
  /** Makes a subscriber's filter from its trigger and options. `publish` doesn't use it. */
  triggerTransform?: FilterTransform | undefined;
  /** Called when the broker grants a filter to its first subscriber. An iterator's `id` is -1. */
  onMQTTSubscribe?: ((id: number, granted: ISubscriptionGrant[]) => void) | undefined;
  /** The encoding of text on the wire, both ways, as `Buffer` names it. Default: UTF-8. */
  parseMessageWithEncoding?: string | undefined;
}

/** @internal Anything that has the methods which the engine can't do without. */
export const aClient: Rule = {
  expected: 'an MQTT client, with the methods on, publish, subscribe and unsubscribe',
  // A mock may leave out what its test never calls.
  test: (value) =>
    isObject(value) &&
    typeof value.on === 'function' &&
    [value.publish, value.subscribe].some((method) => typeof method === 'function'),
};

const RULES = {
  brokerUrl: aString,
  keepClients: aBoolean,
  connectionListener: aFunction,
  publishOptions: aFunction,
  subscribeOptions: aFunction,
  onMQTTSubscribe: aFunction,
  client: aClient,
  prefix: {
    expected: 'a string without +, # or control characters',
    test: (value: unknown): boolean => typeof value === 'string' && isLiteral(value),
  },
  parseMessageWithEncoding: {
    expected: 'the name of an encoding',
    test: (value: unknown): boolean => Buffer.isEncoding(value as string),
  },
};

const REDIS_ONLY_OPTIONS = [
  'durable',
  'sharded',
  'connection',
  'publisher',
  'subscriber',
  'messageEventName',
  'pmessageEventName',
];

const OPTION_KEYS = [...ENGINE_OPTION_KEYS, ...Object.keys(RULES)];

/** @internal Throws if an option is wrong, and warns of a key that looks misspelt. */
export function checkMqttOptions(options: PubSubMQTTOptions): void {
  check('The options', options, anObject);
  const foreign = REDIS_ONLY_OPTIONS.find((name) => (options as Record<string, unknown>)[name]);
  if (foreign)
    throw new TypeError(`${foreign} is an option that only Redis has, and MQTTPubSub can't take it`);
  checkOptions(options, RULES);
  warnOfMisspeltKeys(options, OPTION_KEYS);
}
