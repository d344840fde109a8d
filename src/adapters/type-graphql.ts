import type { PubSubAsyncIterator } from '../pubsub-async-iterator';
import { misuse } from '../util/check';
import { type AnyEngine, asEngine } from './engine';

/** What TypeGraphQL 2 takes as `pubSub`. With an id, the topic is `<key>:<id>`. */
export interface TypeGraphQLPubSub {
  /** Takes a payload, or an id and a payload. */
  publish(key: string, ...args: unknown[]): Promise<void>;
  /** TypeGraphQL calls it with a subscription's `topics` and `topicId`. */
  subscribe(key: string, id?: unknown): PubSubAsyncIterator<unknown>;
}

/** Adapts an engine for use as the `pubSub` of TypeGraphQL's `buildSchema`. */
export function toTypeGraphQL(pubsub: AnyEngine): TypeGraphQLPubSub {
  const engine = asEngine(pubsub);
  return {
    publish: (key, ...args) =>
      args.length < 2
        ? engine.publish(key, args[0] ?? null)
        : engine.publish(topicOf(key, args[0]), args[1] ?? null),
    subscribe: (key, id) => engine.asyncIterator(topicOf(key, id)),
  };
}

function topicOf(key: string, id: unknown): string {
  if (id === undefined) return key;
  const text = String(id as string);
  // Objects without their own `toString` would all map to the same topic.
  if (typeof id === 'object' && text === '[object Object]')
    throw misuse("A topic's id", 'a string or a number', id);
  return `${key}:${text}`;
}
