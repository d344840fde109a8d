import type { Delivery } from '../../core/delivery';
import type { GapReason } from '../progress';
import type { Bookmark } from './throttle-backlog';

/** A value on its way through the stages. Most are the route's own delivery, which no stage may change. */
export interface Message extends Delivery {
  /** Set on a message that is yielded out of order. It says how far a client's cursor may move. */
  readonly passed?: Bookmark[];
  /** Set on a value of `initial`. Only a resuming client needs to know which is the last. */
  readonly initial?: { readonly isLast: boolean };
  /** Set if its payload may be replaced while it is unread. Call it before judging the payload, which then stays. */
  settle?(): void;
}

/** Stands at the place where messages may be missing. */
export class Gap {
  readonly bytes = 0;

  constructor(
    public reason: GapReason,
    /** Whether `initial` is to be called again here. */
    public reloads: boolean,
  ) {}

  /** Makes this gap stand for one that directly follows it too. */
  absorb(later: Gap): void {
    this.reason = later.reason;
    this.reloads ||= later.reloads;
  }
}

/** What a stage takes and gives. */
export type Envelope = Message | Gap;

/** The queue, or a stage. */
export interface Upstream {
  /** Gives the next envelope if there is one now. If it throws, the iterator ends with the error. */
  take(): Envelope | undefined;
}

/**
 * One step between the queue and the consumer. It is asked only while the consumer wants a value, and passes on the
 * gaps that it has no use for. To add a stage, write its class, give it a place in `Pipeline.connect`, and make it in
 * the pipeline's constructor or through `Pipeline.configure`.
 */
export interface Stage extends Upstream {
  /** The pipeline sets this. */
  upstream: Upstream;
  /** Releases whatever the stage holds. It isn't asked again. */
  close?(): void;
}
