import { EventEmitter } from 'node:events';
import type { Readable } from 'node:stream';
import { toError } from '../core/events';
import type { PubSubAsyncIterator } from '../pubsub-async-iterator';
import type { IteratorOptions } from '../subscription/options';
import { bindToContext } from '../util/async-context';
import { noop } from '../util/promises';
import { nextTick } from '../util/timers';
import { type AnyEngine, asEngine } from './engine';

/** What Mercurius takes as `subscription.pubsub`. */
export interface MercuriusPubSub {
  /** The types of Mercurius require this emitter. Nothing is emitted on it. */
  emitter: EventEmitter;
  /** `options` are the iterator options that a resolver passes after the topics. */
  subscribe(topics: string | string[], queue: Readable, options?: IteratorOptions): Promise<void>;
  /** The callback gets the error of a publish that failed. */
  publish(event: { topic: string; payload: unknown }, callback?: (error?: Error) => void): void;
}

/** One subscription's queue. Mercurius calls the functions in `close` when the client leaves, and then ends it. */
type Queue = Readable & { close?: (() => void)[]; _readableState?: { ended: boolean } };

/** Adapts an engine for use as the `subscription.pubsub` of Mercurius. */
export function toMercurius(pubsub: AnyEngine): MercuriusPubSub {
  const engine = asEngine(pubsub);
  const writers = new WeakMap<Queue, QueueWriter>();
  return {
    emitter: new EventEmitter(),
    async subscribe(topics, queue: Queue, options) {
      // The client has left already, so nothing that is added to `close` now would be called.
      if (queue.destroyed || queue._readableState?.ended) return;
      if (!writers.has(queue)) writers.set(queue, new QueueWriter(queue));
      await writers.get(queue)!.add(engine.asyncIterator(topics, options));
    },
    publish({ topic, payload }, callback = noop) {
      // The callback runs outside the promise chain, so that what it throws is an uncaught exception, as with other
      // emitters.
      const callBack = (...error: Error[]): void => nextTick(bindToContext(() => callback(...error)));
      engine.publish(topic, payload).then(() => callBack(), callBack);
    },
  };
}

/**
 * Moves messages from our iterators into a Mercurius queue. The queue has no bound, so it is filled only as fast as
 * it is read.
 */
class QueueWriter {
  private readonly iterators = new Set<PubSubAsyncIterator<unknown>>();
  private readonly blockedWriters: (() => void)[] = [];
  private stopped = false;

  constructor(private readonly queue: Queue) {
    (queue.close ??= []).push(() => this.stop());
    queue.once('close', () => this.stop()).on('error', noop);
    queue._read = () => this.wake();
    this.stopOnIteratorReturn();
  }

  /**
   * If the socket closes during a `preSubscriptionParsing` hook, Mercurius never closes the queue. It only calls
   * `return` on the queue's iterator, and a stream ignores that until the iterator has been read.
   */
  private stopOnIteratorReturn(): void {
    const iterate = this.queue[Symbol.asyncIterator].bind(this.queue);
    this.queue[Symbol.asyncIterator] = () => {
      const iterator = iterate();
      const finish = iterator.return!.bind(iterator);
      iterator.return = (value) => {
        this.stop();
        return finish(value);
      };
      return iterator;
    };
  }

  async add(iterator: PubSubAsyncIterator<unknown>): Promise<void> {
    this.iterators.add(iterator);
    try {
      await iterator.ready();
    } catch (error) {
      // Without this, Mercurius would keep the subscription's other topics until the socket closes.
      this.stop();
      throw error;
    }
    this.pump(iterator).then(
      () => this.onIteratorEnd(iterator),
      (error: unknown) => this.fail(toError(error)),
    );
  }

  private async pump(iterator: PubSubAsyncIterator<unknown>): Promise<void> {
    for await (const payload of iterator) {
      if (this.stopped) return;
      // Pushing `null` would end the queue, so a null payload is pushed as `undefined`.
      if (!this.queue.push(payload ?? undefined))
        await new Promise<void>((wake) => this.blockedWriters.push(wake));
    }
  }

  private onIteratorEnd(iterator: PubSubAsyncIterator<unknown>): void {
    this.iterators.delete(iterator);
    if (!this.stopped && this.iterators.size === 0) this.queue.push(null);
  }

  /**
   * Destroys the queue with an error once its last message has been read, because destroying it drops what it holds.
   */
  private fail(error: Error): void {
    const { queue } = this;
    if (this.stopped) return;
    this.stop();
    if (queue.readableLength === 0) return void queue.destroy(error);
    const read = queue.read.bind(queue);
    queue.read = (size) => {
      const payload: unknown = read(size);
      if (queue.readableLength === 0) queue.destroy(error);
      return payload;
    };
  }

  private stop(): void {
    this.stopped = true;
    for (const iterator of this.iterators) void iterator.return();
    this.wake();
  }

  private wake(): void {
    for (const wake of this.blockedWriters.splice(0)) wake();
  }
}
