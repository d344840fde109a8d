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
  /** Mercurius's types ask for it. Nothing is emitted on it. */
  emitter: EventEmitter;
  /** `options` is what a resolver gives after the topics: those of an iterator. */
  subscribe(topics: string | string[], queue: Readable, options?: IteratorOptions): Promise<void>;
  /** The callback gets the error of a publish that failed. */
  publish(event: { topic: string; payload: unknown }, callback?: (error?: Error) => void): void;
}

/** One subscription's queue. Mercurius calls the functions in `close` when the client leaves, and then ends it. */
type Queue = Readable & { close?: (() => void)[]; _readableState?: { ended: boolean } };

/** An engine as the `subscription.pubsub` of Mercurius. */
export function toMercurius(pubsub: AnyEngine): MercuriusPubSub {
  const engine = asEngine(pubsub);
  const feeders = new WeakMap<Queue, Feeder>();
  return {
    emitter: new EventEmitter(),
    async subscribe(topics, queue: Queue, options) {
      // The client has left already, so nothing that is added to `close` now would be called.
      if (queue.destroyed || queue._readableState?.ended) return;
      if (!feeders.has(queue)) feeders.set(queue, new Feeder(queue));
      await feeders.get(queue)!.add(engine.asyncIterator(topics, options));
    },
    publish({ topic, payload }, callback = noop) {
      // Outside the promise, so that a callback that throws is seen as from any other emitter.
      const tell = (...error: Error[]): void => nextTick(bindToContext(() => callback(...error)));
      engine.publish(topic, payload).then(() => tell(), tell);
    },
  };
}

/** Moves messages into a queue, which has no bound of its own, only as fast as it is read. */
class Feeder {
  private readonly iterators = new Set<PubSubAsyncIterator<unknown>>();
  private readonly waiting: (() => void)[] = [];
  private stopped = false;

  constructor(private readonly queue: Queue) {
    (queue.close ??= []).push(() => this.stop());
    queue.once('close', () => this.stop()).on('error', noop);
    queue._read = () => this.wake();
    this.stopAtReturn();
  }

  /**
   * If the socket closes during a `preSubscriptionParsing` hook, Mercurius never closes the queue. It only calls
   * `return` on the queue's iterator, and a stream ignores that until the iterator has been read.
   */
  private stopAtReturn(): void {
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
      // Mercurius would keep the subscription's other topics until the socket closes.
      this.stop();
      throw error;
    }
    this.pump(iterator).then(
      () => this.ended(iterator),
      (error: unknown) => this.fail(toError(error)),
    );
  }

  private async pump(iterator: PubSubAsyncIterator<unknown>): Promise<void> {
    for await (const payload of iterator) {
      if (this.stopped) return;
      // `null` would end the queue.
      if (!this.queue.push(payload ?? undefined)) await new Promise<void>((wake) => this.waiting.push(wake));
    }
  }

  private ended(iterator: PubSubAsyncIterator<unknown>): void {
    this.iterators.delete(iterator);
    if (!this.stopped && this.iterators.size === 0) this.queue.push(null);
  }

  /** Destroying a queue drops what it holds, so that waits until the last message has been read. */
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
    for (const wake of this.waiting.splice(0)) wake();
  }
}
