/** A snapshot of an engine. Later releases may add values. */
export interface PubSubStats {
  /** Whether both publishing and subscribing have a connection. */
  connected: boolean;
  /** Listeners and iterators, counted once for each of their topics. */
  subscriptions: number;
  /** Distinct topics and patterns that are subscribed. */
  topics: number;
  /** Unread messages in all iterators. */
  queued: number;
  /** Publishes waiting to be sent or answered. */
  pending: number;
  /** The size of those publishes. */
  pendingBytes: number;
  /** Publishes confirmed so far. */
  published: number;
  /** Messages received so far, each counted once however many subscribers got it. */
  received: number;
  /** Messages lost to `overflow` so far. */
  dropped: number;
  /** How often a subscriber of a durable topic has missed messages that history no longer held. */
  historyLost: number;
}
