import type { Durable } from '../durable/durable';
import type { Outgoing } from './outbox';
import type { Route } from './route';

/** A message as it travels. */
export type Body = string | Buffer;

/**
 * What carries messages: Redis or memory. No method throws or answers before it returns. Outcomes go to the
 * `Hub` and its `Outbox`.
 */
export interface Transport {
  readonly connected: boolean;
  /** Set if some topics are durable. */
  readonly durable?: Durable;
  /** Keeps the route subscribed from now on. Leads to `hub.confirm` or `hub.refuse`. */
  subscribe(route: Route): void;
  unsubscribe(route: Route): void;
  /** Sends the message, in order with others of its topic, unless it is settled first. */
  publish(message: Outgoing): void;
  /** Lets go of everything, in a bounded time. It never rejects. */
  close(): Promise<void>;
}
