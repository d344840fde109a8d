import type { Position } from './delivery';
import type { Outgoing } from './outgoing';
import type { Route, RouteFeed, Subscription } from './route';
import type { ScriptRunner } from './script-runner';

/**
 * What carries messages: Redis, MQTT or memory. No method throws, and none calls back before it has returned.
 * A transport tells the `Hub` about messages and subscriptions, and the hub's `PendingPublishes` about publishes.
 */
export interface Transport {
  /** What spans and metrics call it, if it isn't Redis. */
  readonly system?: 'memory' | 'mqtt';
  /** Whether it can both publish and subscribe right now. */
  readonly connected: boolean;
  /** Set if some topics are durable. */
  readonly durable?: Durability | undefined;
  /** Where presence can keep its rooms, if the transport has such a place. */
  readonly storage?: ScriptRunner | 'memory' | undefined;
  /** Set if the server may confirm a subscription and then withhold its messages, as an MQTT broker's ACL does. */
  readonly mayWithholdMessages?: boolean;
  /** Set if a message can overtake one of another topic that was confirmed before it was sent, as on a Cluster. */
  readonly mayReorderTopics?: boolean;
  /** Set by a transport such as MQTT, whose patterns are known by their text and not by the option `pattern`. */
  isPattern?(topic: string): boolean;
  /** Makes a history for one `InternalTopic`, if the transport can keep one and has a use for it. */
  createLog?(retention: Retention): TopicLog | undefined;
  /** Keeps the route subscribed from now on. The transport answers with `hub.confirm` or `hub.refuse`. */
  subscribe(route: Route): void;
  /** Called when the route's last subscriber has left. */
  unsubscribe(route: Route): void;
  /**
   * Set by a transport that has to ask its server for each subscriber, and not only for a route's first. It is called
   * in the subscriber's async context, and the transport confirms that subscription itself.
   */
  join?(subscription: Subscription, trigger: unknown, options: unknown): void;
  /**
   * Sends the message in order with the others of its topic, and reports the outcome to `PendingPublishes`. A message
   * that is settled while it waits, as by a timeout, must not be sent.
   */
  publish(message: Outgoing): void;
  /** Releases every connection and timer, in a bounded time. It never rejects. */
  close(): Promise<void>;
}

/** Signs text, so that any engine which shares this one's history can tell that it came from one of them. */
export interface Signer {
  sign(text: string): string;
  /** Waits out faults until `signal` aborts. It rejects if the server refuses to give the key. */
  verify(text: string, signature: string, signal: AbortSignal): Promise<boolean>;
}

/** How much of a topic's history is kept. */
export interface Retention {
  readonly maxLength: number;
  readonly ttl: number;
  /** The longest that a message goes without resuming clients being told of it, in ms. */
  readonly maxCheckpointDelay: number;
}

/** What the hub needs of durable topics. `DurableTopics` in `durable/` implements it. */
export interface Durability {
  /** The most that any topic keeps. */
  readonly policy: Retention;
  /** Signs the cursors of clients that resume. */
  readonly signer: Signer;
  /** Whether the topic is durable. */
  covers(topic: string): boolean;
  /** Takes the place of `Transport.publish` for a durable topic. */
  append(message: Outgoing): void;
  /** Starts the `dedupeWindow` of ids that were held. It never rejects: if it fails, they are only kept for longer. */
  releaseIds(topic: string, ids: string[]): Promise<void>;
  /** Makes the feed for a durable topic's new route. */
  open(route: Route): RouteFeed;
  /** The present cursor of some durable topics. */
  position(topics: string[]): Promise<string>;
  close(): void;
}

/** The history of one `InternalTopic`, from which a server that was cut off learns what it has missed. */
export interface TopicLog extends Pick<Durability, 'append' | 'open'> {
  /** The position of the latest message, if there is a history. It tries for as long as the route has subscribers. */
  head(route: Route): Promise<Position | undefined>;
  /**
   * Calls `visit` with each message that was stored after a time. Times are by this process's `now()`, and a
   * message's may be late by the duration of one reply. It rejects if the history may no longer hold them all.
   */
  readSince(route: Route, time: number, visit: (body: string, storedAt: number) => void): Promise<void>;
  /** Identifies the server process that holds the history now, if that server will say. It never rejects. */
  serverId(route: Route): Promise<string | undefined>;
}
