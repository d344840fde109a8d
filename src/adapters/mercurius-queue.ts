import type { Readable } from 'node:stream';
import { toError } from '../core/events';
import type { GuardOptions, PubSubAsyncIterator } from '../pubsub-async-iterator';
import type { EngineAccess } from '../subscription/engine-access';
import { StreamGuard } from '../subscription/guard/stream-guard';
import { sourceOf } from '../subscription/source';
import { noop } from '../util/promises';

/** One subscription's queue. Mercurius calls the functions in `close` when the client leaves, and then ends it. */
export type MercuriusQueue = Readable & { close?: (() => void)[]; _readableState?: { ended: boolean } };

/**
 * Moves messages from our iterators into a Mercurius queue. The queue has no bound, so it is filled only as fast as
 * it is read.
 */
export class QueueWriter {
  private readonly iterators = new Set<PubSubAsyncIterator<unknown>>();
  private readonly blockedWriters: (() => void)[] = [];
  private readonly guards: StreamGuard[] = [];
  /** Mercurius subscribes to each topic of a list separately, with the same arguments. They share one guard. */
  private readonly admissions = new Map<GuardOptions, Promise<void>>();
  private denial: Error | undefined = undefined;
  private stopped = false;

  constructor(private readonly queue: MercuriusQueue) {
    (queue.close ??= []).push(() => this.close());
    queue.once('close', () => this.close()).on('error', noop);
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
        this.close();
        return finish(value);
      };
      return iterator;
    };
  }

  /**
   * Guards the queue, and resolves when the first check has answered. A guard on the iterator wouldn't do, because
   * nothing reads the iterator while the queue is full, and the queue's messages must be dropped too.
   */
  guard(engine: EngineAccess, options: GuardOptions): Promise<void> {
    if (!this.admissions.has(options) && !this.stopped) {
      const guard = new StreamGuard(engine, options, this);
      this.guards.push(guard);
      this.admissions.set(options, guard.start());
    }
    return this.admissions.get(options) ?? Promise.resolve();
  }

  /** A guard has ended the subscription. Destroying the queue drops what it holds. */
  deny(error: unknown): void {
    this.denial = toError(error);
    this.close();
    this.queue.destroy(this.denial);
  }

  /** The iterator subscribes, and calls `initial`, only after `admission`. */
  async add(iterator: PubSubAsyncIterator<unknown>, admission: Promise<void> | undefined): Promise<void> {
    this.iterators.add(iterator);
    if (this.guards.length > 0) sourceOf(iterator)?.setSocket(this.guards.at(-1)!);
    if (this.stopped) void iterator.return();
    try {
      if (admission) await admission;
      if (this.denial) throw this.denial;
      await iterator.ready();
    } catch (error) {
      // Without this, Mercurius would keep the subscription's other topics until the socket closes.
      this.close();
      throw error;
    }
    this.pump(iterator).then(
      () => this.onIteratorEnd(iterator),
      (error: unknown) => this.fail(toError(error)),
    );
  }

  private async pump(iterator: PubSubAsyncIterator<unknown>): Promise<void> {
    for await (const payload of iterator) {
      for (let guard; (guard = this.guards.find(isHeld));) await guard.whenReleased(iterator);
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

  /** Nothing will be read from the queue any more. Until then the guards run, even if the iterators have ended. */
  private close(): void {
    this.stop();
    for (const guard of this.guards) guard.stop();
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

function isHeld(guard: StreamGuard): boolean {
  return guard.isHeld;
}
