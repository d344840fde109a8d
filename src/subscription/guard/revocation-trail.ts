import type { Delivery, Position } from '../../core/delivery';
import type { Hub } from '../../core/hub';
import type { Sink } from '../../core/sink';
import type { Signer } from '../../core/transport';
import type { CheckpointSchedule } from '../../durable/checkpoint-schedule';
import { CursorSet } from '../../durable/cursor-set';
import { Follower } from '../../durable/follower';
import { isSamePosition } from '../../durable/position';
import { noop } from '../../util/promises';
import { decodeTagMessage } from '../../tags/tag-message';
import type { TagSender } from '../../tags/tag-sender';

/** Clients that reconnect together go through the same cached pages of history, whose entries are parsed once. */
const tagsByEntry = new WeakMap<Delivery, readonly string[] | undefined>();

/** What the history of revocations says about the tags of one guard. */
export class RevocationTrail {
  constructor(
    private readonly hub: Hub,
    /** That of the engine's `TagListener`, if revocations are stored and the guard hasn't stopped. */
    private readonly listener: Follower | undefined,
    readonly tags: readonly string[],
    /** It is given if the guard's check has refused, and adds that to the history. */
    readonly refusals: Pick<TagSender, 'sendOnce'> | undefined,
  ) {}

  /** An engine without durable topics has none. */
  get signer(): Signer | undefined {
    return this.hub.transport.durable?.signer;
  }

  /** The latest revocation that the engine has applied. None between the guard's start and this one has ended it. */
  get position(): Position | undefined {
    return this.listener?.position;
  }

  /** Says when a `position` that was noted earlier is in danger of falling out of the history. */
  get checkpoints(): CheckpointSchedule | undefined {
    return this.listener?.feed.checkpoints;
  }

  /** Whether the history is whole from a position on, and revokes neither the tags nor `ownTag`, until `signal` aborts. */
  isClearSince(
    position: Position | undefined,
    ownTag: string,
    signal: AbortSignal,
  ): boolean | Promise<boolean> {
    const route = this.listener?.feed.route;
    if (!position || !route?.first || signal.aborted) return false;
    if (isSamePosition(position, this.position)) return true;
    const tags = new Set(this.tags).add(ownTag);
    return new Promise((resolve) => {
      const answer = (isClear: boolean): boolean => {
        signal.removeEventListener('abort', refuse);
        subscription.leave();
        resolve(isClear);
        return isClear;
      };
      const refuse = (): boolean => answer(false);
      const sink: Sink = {
        full: false,
        whenDrained: () => false,
        confirm: noop,
        // A revocation that can't be read may have been of any tag.
        deliver: (entry) => tagsOf(entry)?.every((tag) => !tags.has(tag)) || refuse(),
        setBehind: (isBehind) => isBehind || answer(true),
        gap: refuse,
        lose: refuse,
        fail: refuse,
        close: refuse,
      };
      const follower = new Follower(route, sink, new CursorSet(undefined, 1, false), position, false);
      const subscription = this.hub.attach(route, follower);
      signal.addEventListener('abort', refuse);
    });
  }
}

function tagsOf(entry: Delivery): readonly string[] | undefined {
  if (!tagsByEntry.has(entry)) tagsByEntry.set(entry, decodeTagMessage(entry.payload as string)?.tags);
  return tagsByEntry.get(entry);
}
