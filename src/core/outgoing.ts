import type { AsyncContext } from '../util/async-context';
import type { Linked } from '../util/linked-list';
import { noop } from '../util/promises';
import type { Body } from './delivery';
import type { PublishTrace } from './tracing';

/** A relay's right to send some messages. Once it has run out, another relay may have sent them long ago. */
export interface Lease {
  readonly isValid: boolean;
}

/** One publish, from when it is accepted until it is settled. A new property of a publish is a new field here. */
export class Outgoing implements Linked<Outgoing> {
  /** `previous` and `next` link the list of `PendingPublishes`, oldest first. */
  previous: Outgoing | undefined = undefined;
  next: Outgoing | undefined = undefined;
  /**
   * The value that was published. It is set only during the call that hands the message to the transport, so that a
   * waiting message doesn't hold both the payload and the body.
   */
  payload: unknown = undefined;
  /** The id that the publisher gave, by which a durable topic recognises a repeat. */
  id: string | undefined = undefined;
  /** Set for a relayed message, whose id is held until `releaseIds`. Its window starts only then. */
  lease: Lease | undefined = undefined;
  /** The publisher's async context. The transport sets it only where instrumentation may be watching its client. */
  context: AsyncContext | undefined = undefined;
  /** Its span, on an engine with tracing. `PendingPublishes` ends it. */
  trace: PublishTrace | undefined = undefined;
  /** How many attempts may have reached the server and been carried out. The transport counts them. */
  sends = 0;
  /** Whether its promise has been settled. From then on it must never be sent. */
  settled = false;
  /** Whether a failure is an `error` event as well as a rejection. */
  reportsFailure = true;
  /** Settles `promise`. `PendingPublishes` rejects it by passing a rejected promise. */
  resolve: (outcome?: PromiseLike<void>) => void = noop;
  /** What `publish` returns. */
  readonly promise = new Promise<void>((resolve) => (this.resolve = resolve));

  constructor(
    readonly topic: string,
    /** The encoded payload. It is emptied when the message is settled. */
    public body: Body,
    /** The size of the body. */
    readonly bytes: number,
    /** When it times out, on the clock of `PendingPublishes`. */
    readonly deadline: number,
  ) {}
}
