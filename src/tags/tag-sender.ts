import { randomBytes } from 'node:crypto';
import type { Hub } from '../core/hub';
import { PubSubError } from '../errors';
import { withoutContext } from '../util/async-context';
import { LruCache } from '../util/lru-cache';
import { noop } from '../util/promises';
import { startTimeout, stopTimer } from '../util/timers';
import { readTags } from './read-tags';
import { encodeLoss, encodeTagMessage } from './tag-message';
import type { TagTopic } from './tag-topic';

/** The unsent tags may take this much memory, each counted with the cost of its entry. */
const MAX_UNSENT_BYTES = 8 * 2 ** 20;
const ENTRY_BYTES = 64;
const BATCH_BYTES = 64 * 2 ** 10;
const MAX_CAUSES = 10_000;
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 2000;

/** Sends an engine's tags on a `TagTopic`. What fails is sent again until it is confirmed or the engine is closed. */
export class TagSender {
  /** Marks this engine's own messages, which it has applied by the time that they come back. */
  readonly id = randomBytes(9).toString('base64url');
  private readonly unsent = new Set<string>();
  private unsentBytes = 0;
  private readonly causes = new LruCache<string, true>({ entries: MAX_CAUSES });
  /** Set if tags had to be dropped. Every server is then told that it has missed messages. */
  private hasDroppedTags = false;
  private isResending = false;
  private endPause = noop;

  constructor(
    private readonly hub: Hub,
    private readonly topic: TagTopic,
    private readonly onConfirmed: (tags: readonly string[]) => void,
  ) {}

  /**
   * Takes tags from the application, and calls `applyHere` before it sends them. It settles as the first attempt does.
   * It never throws, and its rejection is never an unhandled one.
   */
  send(given: unknown, applyHere: (tags: string[]) => void): Promise<void> {
    let tags: string[];
    try {
      tags = readTags(given);
    } catch (error) {
      return this.hub.rejectCall(error);
    }
    if (tags.length === 0) return Promise.resolve();
    applyHere(tags);
    const sent = this.topic.publish(encodeTagMessage({ from: this.id, tags }));
    sent.then(
      () => this.onConfirmed(tags),
      () => this.sendInBackground(tags),
    );
    return sent;
  }

  /** Sends a tag unless that was done lately for the same `cause`, so that repeats can't flood the history. */
  sendOnce(tag: string, cause: string): void {
    if (this.causes.get(cause)) return;
    this.causes.set(cause, true);
    this.sendInBackground([tag]);
  }

  /** The engine was closed. */
  close(): void {
    this.endPause();
  }

  private sendInBackground(tags: readonly string[]): void {
    this.keep(tags);
    if (!this.isResending) withoutContext(() => void this.resend());
  }

  private keep(tags: readonly string[]): void {
    for (const tag of tags) {
      if (this.unsent.has(tag)) continue;
      if (this.unsentBytes + sizeOf(tag) > MAX_UNSENT_BYTES) return this.noteDroppedTags();
      this.unsent.add(tag);
      this.unsentBytes += sizeOf(tag);
    }
  }

  private noteDroppedTags(): void {
    if (this.hasDroppedTags) return;
    this.hasDroppedTags = true;
    const text = `Too many ${this.topic.subject} are unsent, so every server will be told that it has missed some`;
    this.hub.reporter.error(new PubSubError('TOO_MANY_PENDING', text));
  }

  private async resend(): Promise<void> {
    const { hub } = this;
    this.isResending = true;
    hub.unattached.add(this);
    let pauseMs = FIRST_RETRY_MS;
    while (!hub.closed && (this.unsent.size > 0 || this.hasDroppedTags)) {
      if (await (this.unsent.size > 0 ? this.sendBatch() : this.sendLoss())) continue;
      if (!hub.closed) await this.pause(pauseMs);
      pauseMs = Math.min(2 * pauseMs, LONGEST_RETRY_MS);
    }
    this.unsent.clear();
    this.unsentBytes = 0;
    hub.unattached.delete(this);
    this.isResending = false;
  }

  private async sendBatch(): Promise<boolean> {
    const tags = this.takeBatch();
    const text = encodeTagMessage({ from: this.id, tags });
    if (Buffer.byteLength(text) > this.hub.limits.maxMessageBytes) {
      this.noteDroppedTags();
      return true;
    }
    const isConfirmed = await this.publish(text);
    if (isConfirmed) this.onConfirmed(tags);
    else this.keep(tags);
    return isConfirmed;
  }

  private async sendLoss(): Promise<boolean> {
    this.hasDroppedTags = false;
    const isConfirmed = await this.publish(encodeLoss(this.id));
    this.hasDroppedTags ||= !isConfirmed;
    return isConfirmed;
  }

  /** Takes the oldest tags, and at least one. */
  private takeBatch(): string[] {
    const { maxMessageBytes, maxPendingBytes } = this.hub.limits;
    let room = Math.min(BATCH_BYTES, maxMessageBytes, maxPendingBytes);
    const tags: string[] = [];
    for (const tag of this.unsent) {
      room -= sizeOf(tag);
      if (room < 0 && tags.length > 0) break;
      tags.push(tag);
      this.unsent.delete(tag);
      this.unsentBytes -= sizeOf(tag);
    }
    return tags;
  }

  /** These are tried until they succeed, so their failures aren't reported. */
  private publish(text: string): Promise<boolean> {
    return this.topic.publish(text, { reportsFailure: false }).then(
      () => true,
      () => false,
    );
  }

  private pause(ms: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = startTimeout(resolve, ms).unref();
      this.endPause = () => (stopTimer(timer), resolve());
    });
  }
}

function sizeOf(tag: string): number {
  return Buffer.byteLength(JSON.stringify(tag)) + ENTRY_BYTES;
}
