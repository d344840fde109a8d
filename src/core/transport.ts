import type { DurableTopics } from '../durable/durable-topics';
import type { Outgoing } from './outbox';
import type { Route, Subscription } from './route';

/** A message as it travels. */
export type Body = string | Buffer;

/**
 * What carries messages: Redis, MQTT or memory. No method throws or answers before it returns. Outcomes go to the
 * `Hub` and its `Outbox`.
 */
export interface Transport {
  readonly connected: boolean;
  /** Set if some topics are durable. */
  readonly durable?: DurableTopics;
  /** For a transport whose patterns are known by their text, and not by the option `pattern`. */
  isPattern?(topic: string): boolean;
  /** Keeps the route subscribed from now on. Leads to `hub.confirm` or `hub.refuse`. */
  subscribe(route: Route): void;
  unsubscribe(route: Route): void;
  /** For a transport that asks its server on behalf of each subscriber. None is then confirmed before it says so. */
  join?(subscription: Subscription, trigger: unknown, options: unknown): void;
  /** Sends the message, in order with others of its topic, unless it is settled first. */
  publish(message: Outgoing, payload: unknown): void;
  /** Lets go of everything, in a bounded time. It never rejects. */
  close(): Promise<void>;
}
