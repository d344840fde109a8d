// How an iterator tells `inspect` what keeps events from its subscriber.
import {
  blankDescription,
  type Description,
  type InspectedSocket,
  topicsNamedBy,
} from '../core/inspect/ledger';
import type { EndReason, InspectedCause } from '../core/inspect/types';
import type { SubscriptionHandle } from '../core/sink';
import type { EngineAccess } from './engine-access';
import type { Pipeline } from './pipeline';
import type { SubscriptionSpec } from './spec';

/** The members of a `TopicIterator` that are read here. */
interface DescribedIterator {
  readonly host: EngineAccess;
  readonly triggers: unknown;
  readonly topics: string[];
  readonly spec: SubscriptionSpec;
  readonly since: number;
  readonly received: number;
  readonly handle: SubscriptionHandle | undefined;
  readonly pipeline: Pipeline | undefined;
  readonly isIdle: boolean;
}

/** The guarded socket that an iterator's values go to. Few iterators have one, so none has a field for it. */
export const socketOf = new WeakMap<DescribedIterator, InspectedSocket>();

/** Describes an iterator that has started and not ended. */
export function describeIterator(iterator: DescribedIterator): Description {
  const description = describeCounts(iterator);
  diagnose(description, iterator);
  socketOf.get(iterator)?.amend(description);
  return description;
}

/** Leaves an iterator's last description with the ledger. */
export function noteEnded(iterator: DescribedIterator, reason: EndReason): void {
  const description = describeCounts(iterator);
  const socket = socketOf.get(iterator);
  socket?.amend(description);
  const cause = iterator.pipeline?.guard?.hasRefused ? 'check-refused' : socket?.ending?.cause;
  iterator.host.hub.ledger.noteEnded(description, reason, cause);
}

/** What was yielded is what is left of the other counts, so no read has to count. */
function describeCounts(iterator: DescribedIterator): Description {
  const { topics, triggers, since, spec, received, handle, pipeline } = iterator;
  const description = blankDescription(
    'iterator',
    topics.length > 0 ? topics : topicsNamedBy(triggers),
    since,
  );
  const skipped = handle?.skipped ?? 0;
  if (spec.pattern) description.pattern = true;
  if (pipeline) {
    if (pipeline.guard) description.tags = [...pipeline.guard.tags];
    description.filtered = pipeline.filtered + (pipeline.filter?.rejected ?? 0);
    description.dropped = pipeline.dropped;
    description.queued = pipeline.queue.unread - pipeline.queue.gaps;
  }
  description.yielded = received - description.filtered - description.dropped - description.queued;
  description.received = received + skipped;
  description.filtered += skipped;
  return description;
}

/** Sets the state and the cause. */
function diagnose(description: Description, { host, handle, pipeline, isIdle }: DescribedIterator): void {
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
    description.cause = description.topics.some((topic) => host.hub.isInterrupted(topic))
      ? 'disconnected'
      : (findBlockage(description, pipeline, isIdle) ?? (isReplaying ? undefined : findLack(description)));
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
