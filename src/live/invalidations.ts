import type { Hub } from '../core/hub';
import type { Failure } from '../subscription/source';
import { TagListener, type TagObserver } from '../tags/tag-listener';
import type { TagMessage } from '../tags/tag-message';
import { TagSender } from '../tags/tag-sender';
import { TagTopic } from '../tags/tag-topic';
import { withoutContext } from '../util/async-context';
import { noop, within } from '../util/promises';
import { TagIndex } from './tag-index';

/** How long the first queries wait for Redis. After that they run, and run again once invalidations can be heard. */
const LISTEN_WAIT_MS = 1000;

/** A group of live queries, as `Invalidations` sees it. */
export interface InvalidatedGroup {
  /** Starts a run if one is due. */
  schedule(): void;
  end(failure: Failure | undefined): void;
}

const byHub = new WeakMap<Hub, Invalidations>();

/** Sends an engine's invalidations, and brings those of all servers to its index for as long as it has live queries. */
export class Invalidations implements TagObserver {
  readonly index = new TagIndex();
  /** Whether queries may run. */
  isReady = false;
  private readonly topic: TagTopic;
  readonly sender: TagSender;
  private readonly groups = new Set<InvalidatedGroup>();
  private listener: TagListener | undefined;

  static of(hub: Hub): Invalidations {
    if (!byHub.has(hub)) byHub.set(hub, new Invalidations(hub));
    return byHub.get(hub)!;
  }

  private constructor(readonly hub: Hub) {
    this.topic = new TagTopic(hub, 'invalidations');
    this.sender = new TagSender(hub, this.topic, noop);
  }

  add(group: InvalidatedGroup): void {
    this.groups.add(group);
    if (!this.listener) withoutContext(() => void this.listen());
  }

  delete(group: InvalidatedGroup): void {
    if (this.groups.delete(group) && this.groups.size === 0) this.stop();
  }

  // The listener calls these, which `TagObserver` describes.

  onMessage({ from, tags }: TagMessage): void {
    if (from !== this.sender.id) this.index.invalidate(tags);
  }

  onLoss(): void {
    this.index.invalidateAll();
  }

  onServerChange(): void {
    this.index.invalidateAll();
  }

  onFailure(error: unknown): void {
    this.endAll({ error });
  }

  /** As iterators do, the queries go on waiting by default, so that clients ask again elsewhere when the server goes. */
  onClose(): void {
    this.isReady = false;
    if (this.hub.endsIterators) this.endAll(undefined);
  }

  private async listen(): Promise<void> {
    const listener = (this.listener = new TagListener(this.hub, this.topic, this));
    const isInUse = (): boolean => this.listener === listener && !this.hub.closed;
    const synced = listener.sync();
    const isInTime = await within(LISTEN_WAIT_MS, synced);
    if (!isInUse()) return;
    this.isReady = true;
    for (const group of this.groups) group.schedule();
    if (isInTime) return;
    await synced;
    if (isInUse()) this.index.invalidateAll();
  }

  private stop(): void {
    this.listener?.stop();
    this.listener = undefined;
    this.isReady = false;
  }

  private endAll(failure: Failure | undefined): void {
    const groups = [...this.groups];
    this.groups.clear();
    this.stop();
    for (const group of groups) group.end(failure);
  }
}
