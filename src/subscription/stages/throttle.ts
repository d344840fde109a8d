import type { MessageMeta } from '../../core/delivery';
import type { StageHost } from './host';
import { type Envelope, Gap, type Message, type Stage, type Upstream } from './stage';
import { Throttle } from './throttle-keys';
import type { ThrottleSettings } from './throttle-options';

/**
 * Holds the messages that have passed the filter, in place of the queue, so that a later one can replace an earlier.
 * Whatever is in the queue is older, and is read first.
 */
export class ThrottleStage implements Stage {
  upstream!: Upstream;
  readonly keys: Throttle;
  /** How many topics are replaying from a cursor, and then how many of their messages await the filter. */
  private resumingTopics = 0;
  private resumingMessages = 0;

  constructor(
    private readonly host: StageHost,
    settings: ThrottleSettings,
  ) {
    this.keys = new Throttle(settings, {
      release: (message) => {
        host.dropped++;
        host.queue.release(message);
      },
      onReady: () => host.flow(),
      isOverLimit: () => host.overflow.mustDrop,
      report: (error, topic) => host.report(error, topic),
    });
  }

  add(envelope: Envelope): void {
    const { queue } = this.host;
    if (envelope instanceof Gap) {
      // No older message may follow a reload.
      this.flush();
      queue.append(queue, envelope);
      return this.host.flow();
    }
    queue.charge(envelope);
    this.keys.add(envelope);
  }

  take(): Envelope | undefined {
    const queued = this.upstream.take();
    if (queued !== undefined || !this.keys.hasReady) return queued;
    const { delivery, passed } = this.keys.take();
    this.host.queue.release(delivery);
    return delivery.position ? { ...delivery, passed } : delivery;
  }

  /** What `map` may be told of a message that has yet to be held. Its cursor leads past none that is. */
  metaAhead({ meta, position }: Message): MessageMeta {
    return position ? this.keys.safeMeta(meta.topic) : meta;
  }

  /** A topic has begun (1) or finished (-1) its replay, while `unfiltered` messages await the filter. */
  countResuming(change: 1 | -1, unfiltered: number): void {
    this.resumingTopics += change;
    this.setResumingMessages(unfiltered);
  }

  /** An async filter has answered. */
  onVerdict(awaitsMore: boolean): void {
    this.setResumingMessages(awaitsMore ? this.resumingMessages - 1 : 0);
  }

  /** Moves all that it holds to the queue. */
  flush(): void {
    for (const message of this.keys.flush()) this.host.queue.push(message);
  }

  close(): void {
    this.flush();
    this.keys.stop();
  }

  private setResumingMessages(count: number): void {
    this.resumingMessages = count;
    this.keys.setReplaying(this.resumingTopics > 0 || count > 0);
  }
}
