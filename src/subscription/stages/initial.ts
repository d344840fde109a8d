import { localDelivery } from '../../core/delivery';
import { renewEvent } from '../../core/lookup';
import { misuse } from '../../util/check';
import { callSafely } from '../../util/promises';
import { microtask } from '../../util/timers';
import type { StageHost } from './host';
import { type Envelope, Gap, type Stage, type Upstream } from './stage';

/** Gives the values of `initial` ahead of every message, and again after each gap that asks for a reload. */
export class InitialStage implements Stage {
  upstream!: Upstream;
  /** Whether values are still to come, so that no message may pass. */
  isPending = true;
  /** Set until the end of the microtask in which a gap had `initial` called. */
  justReloaded = false;
  /** This may be the subscriber's generator, so it is read in their async context. */
  private values: Iterator<unknown> | undefined = undefined;
  private ahead: IteratorResult<unknown> | undefined = undefined;

  constructor(private readonly host: StageHost) {}

  get isLoading(): boolean {
    return this.isPending && this.values === undefined;
  }

  /** Calls `initial`. The subscription must have been confirmed, so that nothing falls in between. */
  load(): void {
    const { host } = this;
    const { spec } = host;
    this.isPending = true;
    new Promise((resolve) => resolve(spec.initial!()))
      .then((values) => {
        if (host.queue.isClosed) return;
        const iterable = values as Iterable<unknown> | null | undefined;
        if (typeof iterable?.[Symbol.iterator] !== 'function')
          throw misuse('The result of initial', 'an iterable, such as an array', values);
        this.values = spec.inContext(() => iterable[Symbol.iterator]());
        host.flow();
      })
      .catch((error: unknown) => host.queue.isClosed || host.failNow(error));
  }

  take(): Envelope | undefined {
    if (this.isPending) return this.values && this.takeValue(this.values);
    const envelope = this.upstream.take();
    if (envelope instanceof Gap && envelope.reloads) {
      this.justReloaded = true;
      microtask(() => (this.justReloaded = false));
      this.load();
    }
    return envelope;
  }

  close(): void {
    const { values, host } = this;
    this.values = undefined;
    callSafely(
      () => values && host.spec.inContext(() => values.return?.()),
      (error) => host.report(error),
    );
  }

  private takeValue(values: Iterator<unknown>): Envelope | undefined {
    const { tracker, spec } = this.host;
    const read = (): IteratorResult<unknown> => spec.inContext(() => values.next());
    const { value, done } = this.ahead ?? read();
    this.ahead = tracker && !done ? read() : undefined;
    if (!done) {
      // The value may be an earlier message that the application has kept.
      const event = renewEvent(value);
      return { ...localDelivery(value, ''), event, initial: { isLast: this.ahead?.done === true } };
    }
    this.values = undefined;
    this.isPending = false;
    tracker?.finishInitial();
    return this.take();
  }
}
