import type { Socket } from 'node:net';
import { isObject } from '../util/check';

/** The filters that a client subscribes to again by itself, and won't ask for twice. `mqtt` 2 keeps only a QoS. */
export type Remembered = Record<string, { qos: number } | number>;

/** Every use of `mqtt`'s undocumented fields. Each is checked for, and its callers can do without it. */
export class Internals {
  /** Whether this is a client of the `mqtt` package, whose methods all call back. */
  readonly recognised: boolean;
  private readonly fields: Record<string, unknown>;

  constructor(client: object) {
    this.fields = client as Record<string, unknown>;
    this.recognised = this.remembered !== undefined && typeof this.fields.connected === 'boolean';
  }

  /** Without it, the client is made to send a SUBSCRIBE with `resubscribe: true`. */
  get remembered(): Remembered | undefined {
    const { _resubscribeTopics: topics } = this.fields;
    return isObject(topics) ? (topics as Remembered) : undefined;
  }

  /** Without it, a silent connection is left to the client's own `keepalive`. A WebSocket's lacks much of this type. */
  get socket(): Socket | undefined {
    const stream = this.fields.stream as Socket | undefined;
    return typeof stream?.destroy === 'function' ? stream : undefined;
  }

  /** Whether a refused CONNACK has stopped the reconnecting. Without it, the client's events tell. */
  get stoppedByRefusal(): boolean {
    return this.fields.reconnectSuppressed === true;
  }
}
