import type { Hub } from '../../core/hub';
import type { EndReason } from '../../core/inspect/types';
import type { RouteSink } from '../../core/sink';
import type { BoundedQueue } from '../bounded-queue';
import type { GuardHandle } from '../guard/guard-target';
import type { GapReason } from '../progress';
import type { Failure } from '../source';
import type { SubscriptionSpec } from '../spec';
import type { Envelope, Message } from './stage';

/** The iterator that a pipeline serves. */
export interface PipelineOwner {
  /** How many messages its routes have handed it. One that is given back to history counts when it comes again. */
  received: number;
  readonly topics: string[];
  /** What stands for it on the route of each topic. */
  readonly sinks: (RouteSink | undefined)[];
  /** Unsubscribes, and has the pipeline end with `error` once it is drained. */
  fail(error: unknown): void;
  /** Unsubscribes once it has been confirmed. What is unread can still be read. */
  leaveTopics(): void;
  /** Lets go of everything, the pipeline included. */
  end(reason: EndReason): void;
}

/** What a stage may use of its `Pipeline`, where the members are described. */
export interface StageHost {
  readonly hub: Hub;
  readonly spec: SubscriptionSpec;
  readonly owner: PipelineOwner;
  /** A stage that keeps an envelope counts it here, with `charge` and `release`. */
  readonly queue: BoundedQueue;
  readonly guard: GuardHandle | undefined;
  readonly tracker: { pass(message: Message): void; finishInitial(): void } | undefined;
  readonly overflow: { readonly mustDrop: boolean };
  readonly failure: Failure | undefined;
  readonly isAwaited: boolean;
  readonly isInInitial: boolean;
  dropped: number;
  accept(envelope: Envelope): void;
  addGap(reason: GapReason): void;
  /** A stage that had nothing to give calls this when it may have something. */
  flow(): void;
  detach(): void;
  failNow(error: unknown): void;
  report(error: unknown, topic?: string): void;
}
