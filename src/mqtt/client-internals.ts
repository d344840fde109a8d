import type { Socket } from 'node:net';
import { isObject } from '../util/check';

/**
 * The client's own list of subscriptions. It restores them after a reconnect, and won't subscribe to any of them a
 * second time. `mqtt` 2 keeps only the QoS of each.
 */
export type ResubscribeTopics = Record<string, { qos: number } | number>;

/** Holds every use of `mqtt`'s undocumented fields. Each field is checked for, and its callers have a fallback. */
export class ClientInternals {
  /** Whether this is a client of the `mqtt` package, whose methods all call back. */
  readonly recognised: boolean;
  private readonly fields: Record<string, unknown>;

  constructor(client: object) {
    this.fields = client as Record<string, unknown>;
    this.recognised = this.resubscribeTopics !== undefined && typeof this.fields.connected === 'boolean';
  }

  /** The client's list of subscriptions. If it is missing, a SUBSCRIBE is forced with `resubscribe: true`. */
  get resubscribeTopics(): ResubscribeTopics | undefined {
    const { _resubscribeTopics: topics } = this.fields;
    return isObject(topics) ? (topics as ResubscribeTopics) : undefined;
  }

  /**
   * The client's socket. If it is missing, only the client's own `keepalive` detects a silent connection. Over a
   * WebSocket, the stream lacks many members of this type.
   */
  get socket(): Socket | undefined {
    const stream = this.fields.stream as Socket | undefined;
    return typeof stream?.destroy === 'function' ? stream : undefined;
  }

  /** Whether the client has stopped reconnecting after a refused CONNACK. The fallback is to follow its events. */
  get stoppedByRefusal(): boolean {
    return this.fields.reconnectSuppressed === true;
  }
}
