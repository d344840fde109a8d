import type { Hub } from '../../core/hub';
import { PubSubError } from '../../errors';
import { withoutContext } from '../../util/async-context';
import { LruCache } from '../../util/lru-cache';
import { noop } from '../../util/promises';
import { startTimeout, stopTimer } from '../../util/timers';
import { encodeLoss, encodeRevocation } from './revocation-message';
import type { RevocationTopic } from './revocation-topic';

/** The unsent tags may take this much memory, each counted with the cost of its entry. */
const MAX_UNSENT_BYTES = 8 * 2 ** 20;
const ENTRY_BYTES = 64;
const BATCH_BYTES = 64 * 2 ** 10;
const MAX_CAUSES = 10_000;
const FIRST_RETRY_MS = 50;
const LONGEST_RETRY_MS = 2000;

/** Sends an engine's revocations. One that fails is sent again until it is confirmed or the engine is closed. */
export class RevocationSender {
  private readonly unsent = new Set<string>();
  private unsentBytes = 0;
  private readonly causes = new LruCache<string, true>({ entries: MAX_CAUSES });
  /** Set if tags had to be dropped. Every server is then told that it has missed revocations. */
  private hasDroppedTags = false;
  private isResending = false;
  private endPause = noop;

  constructor(
    private readonly hub: Hub,
    private readonly topic: RevocationTopic,
    private readonly from: string,
    private readonly onConfirmed: (tags: readonly string[]) => void,
  ) {}

  /** Settles as the first attempt does. */
  send(tags: readonly string[]): Promise<void> {
    const sent = this.topic.publish(encodeRevocation({ from: this.from, tags }));
    sent.then(
      () => this.onConfirmed(tags),
      () => this.sendInBackground(tags),
    );
    return sent;
  }

  /** Revokes a tag unless that was done lately for the same `cause`, so that repeats can't flood the history. */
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
    const text = encodeRevocation({ from: this.from, tags });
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
    const isConfirmed = await this.publish(encodeLoss(this.from));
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
