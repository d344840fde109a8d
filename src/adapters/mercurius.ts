import { EventEmitter } from 'node:events';
import type { Readable } from 'node:stream';
import type { GuardOptions } from '../pubsub-async-iterator';
import { accessTo } from '../subscription/engine-access';
import type { IteratorOptions } from '../subscription/options';
import { bindToContext } from '../util/async-context';
import { noop } from '../util/promises';
import { nextTick } from '../util/timers';
import { type AnyEngine, asEngine, refuseGuardKeys } from './engine';
import { type MercuriusQueue, QueueWriter } from './mercurius-queue';

/** What Mercurius takes as `subscription.pubsub`. */
export interface MercuriusPubSub {
  /** The types of Mercurius require this emitter. Nothing is emitted on it. */
  emitter: EventEmitter;
  /** After the topics, a resolver may pass the options of an iterator, and then a guard for the subscription. */
  subscribe(
    topics: string | string[],
    queue: Readable,
    options?: IteratorOptions,
    guard?: GuardOptions,
  ): Promise<void>;
  /** Settles as the engine's `publish` does. The callback also gets the error of a publish that failed. */
  publish(event: { topic: string; payload: unknown }, callback?: (error?: Error) => void): Promise<void>;
}

/** Adapts an engine for use as the `subscription.pubsub` of Mercurius. */
export function toMercurius(pubsub: AnyEngine): MercuriusPubSub {
  const engine = asEngine(pubsub);
  const writers = new WeakMap<MercuriusQueue, QueueWriter>();
  return {
    emitter: new EventEmitter(),
    async subscribe(topics, queue: MercuriusQueue, options, guard) {
      if (guard == null)
        refuseGuardKeys(options, 'Pass it to context.pubsub.subscribe as the third argument');
      // The client has left already, so nothing that is added to `close` now would be called.
      if (queue.destroyed || queue._readableState?.ended) return;
      if (!writers.has(queue)) writers.set(queue, new QueueWriter(queue));
      const writer = writers.get(queue)!;
      const iterator = engine.asyncIterator(topics, options);
      await writer.add(iterator, guard == null ? undefined : writer.guard(accessTo(engine), guard));
    },
    publish({ topic, payload }, callback = noop) {
      // The callback runs outside the promise chain, so that what it throws is an uncaught exception, as with other
      // emitters.
      const callBack = (...error: Error[]): void => nextTick(bindToContext(() => callback(...error)));
      const publishing = engine.publish(topic, payload);
      publishing.then(() => callBack(), callBack);
      // Over HTTP, Mercurius gives resolvers this very object, so a mutation that awaits the promise fails with it.
      return publishing;
    },
  };
}
