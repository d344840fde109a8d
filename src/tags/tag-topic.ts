import type { Hub } from '../core/hub';
import { InternalTopic } from '../core/internal-topic';
import { INTERNAL_TOPIC_PREFIX } from '../core/reserved-names';
import type { Retention } from '../core/transport';
import { warn } from '../util/misspelt-keys';
import { noop } from '../util/promises';
import { encodeTagMessage } from './tag-message';

const MIN_LENGTH = 10_000;
const MIN_TTL_MS = 3_600_000;
/** A cursor's proof names the latest revocation, and is signed again at most this long after a later one. */
const PROOF_RENEWAL_MS = 900_000;

/**
 * Carries tags to the other servers: those that are revoked, or those that are invalidated for live queries. It is
 * durable wherever the transport can keep a log.
 */
export class TagTopic extends InternalTopic {
  /** Set while the engine listens. */
  listener: { onInterrupt(): void } | undefined;
  /** Whether a message has ever arrived, which proves that the server lets this engine read the topic. */
  hasDelivered = false;
  private hasWarned = false;

  constructor(
    hub: Hub,
    /** What its messages are called, in its name and in errors. */
    readonly subject: 'revocations' | 'invalidations',
  ) {
    const { transport } = hub;
    super(
      hub,
      `${INTERNAL_TOPIC_PREFIX}${subject}`,
      transport.createLog?.(retentionFor(subject === 'revocations' ? transport.durable?.policy : undefined)),
    );
  }

  /** Sends a message with no tags. When it arrives, so has every earlier one. */
  sendEmpty(): Promise<void> {
    return this.publish(encodeTagMessage({ from: '', tags: [] }));
  }

  /** Channels belong to no database, so a message from another arrives while all is well, and hides the mistake. */
  warnOfUnstored(): void {
    if (this.hasWarned) return;
    this.hasWarned = true;
    warn(
      `${this.subject} have arrived that aren't in this server's history, so a disconnect would have lost them. ` +
        'Servers that share a prefix must use the same database and keyPrefix',
    );
  }

  onInterrupt(): void {
    this.listener?.onInterrupt();
  }

  /** Without a place in the new history, the listener's next short disconnect would count as a loss. */
  onHistoryReset(): void {
    this.sendEmpty().catch(noop);
  }
}

/** Revocations are kept for as long as a client may resume from the history of the application's durable topics. */
function retentionFor(durable: Retention | undefined): Retention {
  return {
    maxLength: Math.max(MIN_LENGTH, durable?.maxLength ?? 0),
    ttl: Math.max(MIN_TTL_MS, durable ? durable.ttl + PROOF_RENEWAL_MS : 0),
    maxCheckpointDelay: PROOF_RENEWAL_MS,
  };
}
