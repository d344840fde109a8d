import type { Outgoing } from '../core/outgoing';
import { MAX_TIMER_DELAY_MS } from '../util/check';
import { LruCache } from '../util/lru-cache';
import { Queue } from '../util/queue';
import { startApplicationTimeout } from '../util/timers';
import {
  type History,
  type HistoryPage,
  PAGE_LIMITS,
  REMEMBERED_TOPICS,
  type StoredMessage,
} from './history';
import type { DurablePolicy } from './options';
import { AFTER_LOSS_TAG, isBefore, type Position, randomTag } from './position';
import { RecentIds } from './recent-ids';

interface StoredTopic {
  head: Position;
  readonly entries: Queue<StoredMessage>;
  expiresAt: number;
  cancelExpiry?: () => void;
}

/** Keeps the histories of durable topics in this process. They are trimmed and expire just as those in Redis do. */
export class MemoryHistory implements History {
  readonly lossless = true;
  readonly recentIds: RecentIds;
  private readonly logs = new Map<string, StoredTopic>();
  /** The topics whose messages have expired with their log. */
  private readonly expired = new LruCache<string, true>({ entries: REMEMBERED_TOPICS });

  constructor(
    private readonly policy: DurablePolicy,
    readonly append: (message: Outgoing) => void,
  ) {
    this.recentIds = new RecentIds(policy.dedupeWindow);
  }

  /** Adds a message to a topic's history. The transport calls this just before it delivers the message. */
  store(topic: string, body: Buffer): StoredMessage {
    const log = this.renew(topic);
    const previous = log.head;
    const tag = previous.seq === 0 && this.expired.get(topic) ? AFTER_LOSS_TAG : previous.tag;
    log.head = { time: Math.max(Date.now(), previous.time), seq: previous.seq + 1, tag };
    const stored = { previous, position: log.head, body };
    log.entries.push(stored);
    if (log.entries.size > this.policy.maxLength) log.entries.shift();
    return stored;
  }

  async read(topic: string, after: Position | undefined): Promise<HistoryPage> {
    const { head, entries: all } = this.renew(topic);
    const entries: StoredMessage[] = [];
    let bytes = 0;
    for (
      let index = after ? firstAfter(all, after) : all.size;
      index < all.size && bytes < PAGE_LIMITS.bytes;
      index++
    ) {
      bytes += all.at(index).body.length;
      if (entries.push(all.at(index)) === PAGE_LIMITS.entries) break;
    }
    return { head, entries };
  }

  async peek(topic: string, renew: boolean): Promise<Position | undefined> {
    return (renew && this.logs.has(topic) ? this.renew(topic) : this.logs.get(topic))?.head;
  }

  close(): void {
    for (const { cancelExpiry } of this.logs.values()) cancelExpiry?.();
    this.logs.clear();
    this.recentIds.close();
  }

  /** Returns a topic's log, creating it if need be. It also extends the log's life and drops expired entries. */
  private renew(topic: string): StoredTopic {
    const now = Date.now();
    const { ttl } = this.policy;
    let log = this.logs.get(topic);
    if (!log) {
      log = { head: { time: now, seq: 0, tag: randomTag() }, entries: new Queue(), expiresAt: now + ttl };
      this.logs.set(topic, log);
      this.expire(topic, log);
    }
    log.expiresAt = now + ttl;
    while (log.entries.size > 0 && log.entries.first!.position.time < now - ttl) log.entries.shift();
    return log;
  }

  private expire(topic: string, log: StoredTopic): void {
    const remainingMs = log.expiresAt - Date.now();
    if (remainingMs <= 0 && log.head.seq > 0) this.expired.set(topic, true);
    if (remainingMs <= 0) this.logs.delete(topic);
    else
      log.cancelExpiry = startApplicationTimeout(
        () => this.expire(topic, log),
        Math.min(remainingMs, MAX_TIMER_DELAY_MS),
      );
  }
}

/** Finds the index of the first entry after a position, by binary search. */
function firstAfter(entries: Queue<StoredMessage>, position: Position): number {
  let [low, high] = [0, entries.size];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (isBefore(position, entries.at(middle).position)) high = middle;
    else low = middle + 1;
  }
  return low;
}
