import type { MemoryPubSub, PubSubEvent, PubSubStats, RedisPubSub } from 'graphql-redis-pubsub';
import type { MQTTPubSub } from 'graphql-redis-pubsub/mqtt';
import type { ChatEvents } from './events';

/** What resolvers get from their server. */
export interface Context {
  server: string;
  pubsub: RedisPubSub<ChatEvents> | MemoryPubSub<ChatEvents> | MQTTPubSub<ChatEvents>;
  /** Whether the page's room has a history. */
  durable: boolean;
  outages?: Outages;
}

/** The last time that a server lost its subscriber connection, and how many messages history made up for. */
export class Outages {
  latest = { replayed: 0, countable: false };

  note(event: PubSubEvent, stats: PubSubStats): void {
    if (event.type === 'recovered' && this.latest.countable) this.latest.replayed = event.replayed;
    // Unread messages from before the outage would be taken for the first ones after it.
    if (event.type === 'disconnected' && event.role === 'subscriber') {
      this.latest = { replayed: 0, countable: stats.queued === 0 };
    }
  }
}
