// How an iterator tells `inspect` what keeps events from its subscriber.
import type { Hub } from '../core/hub';
import type { Description } from '../core/inspect/ledger';
import type { InspectedCause } from '../core/inspect/types';
import type { SubscriptionHandle } from '../core/sink';
import type { Pipeline } from './pipeline';

/** Completes counts of which only `received` is known. What was yielded is what is left, so no read has to count. */
export function addCounts(description: Description, pipeline: Pipeline | undefined, skipped: number): void {
  if (pipeline) {
    description.filtered = pipeline.filtered + (pipeline.filter?.rejected ?? 0);
    description.dropped = pipeline.dropped;
    description.queued = pipeline.queue.unread - pipeline.queue.gaps;
  }
  const { received, filtered, dropped, queued } = description;
  description.yielded = received - filtered - dropped - queued;
  description.received += skipped;
  description.filtered += skipped;
}

/** Sets the state and the cause of an iterator that has started. `isAwaited` says that a read is pending. */
export function diagnose(
  description: Description,
  hub: Hub,
  handle: SubscriptionHandle | undefined,
  pipeline: Pipeline | undefined,
  isAwaited: boolean,
): void {
  const guard = pipeline?.guard;
  const holdCause = guard?.holdCause;
  // A client that resumes is checked before it joins its topics, so a check that is under way comes first.
  if (!handle?.confirmed && (holdCause === undefined || holdCause === 'revocations-unheard')) {
    description.state = 'subscribing';
    description.cause = 'unconfirmed';
  } else if (holdCause !== undefined) {
    description.state = guard!.isAdmitted ? 'held' : 'checking';
    description.cause = holdCause;
  } else {
    const isReplaying = handle!.sinks.some((sink) => sink?.isReplaying);
    if (isReplaying) description.state = 'replaying';
    description.cause = description.topics.some((topic) => hub.isInterrupted(topic))
      ? 'disconnected'
      : (findBlockage(description, pipeline, isAwaited) ?? (isReplaying ? undefined : findLack(description)));
  }
}

function findBlockage(
  { queued }: Description,
  pipeline: Pipeline | undefined,
  isAwaited: boolean,
): InspectedCause | undefined {
  if (pipeline?.isLoadingInitial) return 'initial-pending';
  if (!pipeline || queued === 0) return undefined;
  if (pipeline.filter?.awaited && pipeline.queue.size === 0) return 'filter-pending';
  if (!isAwaited) return 'not-reading';
  if (pipeline.map?.isBusy) return 'map-pending';
  return pipeline.throttle ? 'throttled' : 'filter-pending';
}

function findLack({ received, filtered }: Description): InspectedCause | undefined {
  if (received === 0) return 'no-messages';
  return filtered === received ? 'all-filtered' : undefined;
}
