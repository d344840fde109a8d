import { toError } from '../core/events';
import type { Hub } from '../core/hub';
import type { Outgoing } from '../core/outgoing';
import { checkNotInternal } from '../core/reserved-names';
import { withHeader } from '../core/trace-header';
import { PubSubError } from '../errors';
import { quote } from '../util/quote';
import { now, startTimeout } from '../util/timers';
import type { Row, Turn } from './turn';

/** A relay that has lost Redis gives up its turn after this long, since another may still have it. */
const DISCONNECTED_MS = 2000;
/** Where topics take different routes, a revocation gets this head start over the events behind it. */
const HEAD_START_MS = 100;
/** Redis's limits on size can't be set below twice this, and a message this large is sent alone. */
const LARGE_BYTES = 2 ** 19;

/** Where rows go. */
export interface Targets {
  hub: Hub;
  revoke: (tags: string[]) => Promise<void>;
  invalidate: ((tags: string[]) => Promise<void>) | undefined;
}

/** The largest message that an engine can ever accept. */
export function messageLimit({ limits }: Hub): number {
  return Math.min(limits.maxMessageBytes, limits.maxPendingBytes, Number.MAX_SAFE_INTEGER);
}

/** Throws if a message is larger than that. */
export function checkSize(hub: Hub, topic: string, bytes: number): void {
  if (bytes <= messageLimit(hub)) return;
  const text = `A message for ${quote(topic)} has ${bytes} bytes, and maxMessageBytes and maxPendingBytes allow ${messageLimit(hub)}`;
  throw new PubSubError('MESSAGE_TOO_LARGE', text);
}

/** Sends the rows of one turn, and notes what became of each. A row that it doesn't list stays in the table. */
export class RowBatch {
  readonly sent: Row[] = [];
  readonly unpublishable = new Map<Row, Error>();
  /** The topics on which a message has failed for now. Their later messages must wait behind it. */
  readonly failedTopics = new Map<string, Error>();
  /** Set if the batch was cut short by a fault that isn't about one row or topic. */
  failure: Error | undefined;
  private readonly inFlight = new Map<string, Outgoing[]>();

  constructor(
    private readonly targets: Targets,
    private readonly turn: Turn,
  ) {}

  /** Neighbours of one kind go out together, and the next kind waits until they are confirmed. */
  async send(all: Row[], alreadySent: ReadonlySet<string>): Promise<void> {
    const { hub } = this.targets;
    const rows: Row[] = [];
    for (const row of all) (alreadySent.has(row.publish_id) ? this.sent : rows).push(row);
    try {
      for (let start = 0, end = 0; start < rows.length && !this.failure; start = end) {
        const { kind } = rows[start]!;
        while (rows[end]?.kind === kind) end++;
        await this.turn.confirm();
        const run = rows.slice(start, end);
        const startedAt = now();
        const work = kind === 'publish' ? this.publishAll(run) : this.sendTags(run);
        await this.turn.keepDuring(work, () => {
          if (!hub.transport.connected && now() - startedAt > DISCONNECTED_MS)
            throw new Error('The engine is not connected', { cause: hub.publishes.lastError });
        });
      }
    } catch (error) {
      this.failure ??= toError(error);
      for (const topic of this.inFlight.keys()) this.failTopic(topic, this.failure);
    }
  }

  /** Call this once the rows that were sent are deleted. Until then, Redis knows a repeat however late it comes. */
  async releaseIds(): Promise<void> {
    const { durable } = this.targets.hub.transport;
    const byTopic = new Map<string, string[]>();
    for (const { kind, name, publish_id } of this.sent)
      if (kind === 'publish' && !byTopic.get(name)?.push(publish_id)) byTopic.set(name, [publish_id]);
    await Promise.all(
      Array.from(byTopic, async ([topic, ids]) => durable?.covers(topic) && durable.releaseIds(topic, ids)),
    );
  }

  private publishAll(rows: Row[]): Promise<unknown> {
    const outcomes: Promise<unknown>[] = [];
    for (const row of rows) {
      if (this.failedTopics.has(row.name)) continue;
      try {
        const { promise } = this.publish(row);
        outcomes.push(
          promise.then(
            () => this.sent.push(row),
            (error: Error) => this.onRejected(row, error),
          ),
        );
      } catch (error) {
        if (isAboutRow(error)) this.unpublishable.set(row, error);
        // The messages before it are on their way, so only the later ones are held back.
        else this.noteFailure(row.name, toError(error));
      }
    }
    return Promise.all(outcomes);
  }

  private publish({ name: topic, publish_id, bytes, body, json }: Row): Outgoing {
    const { hub } = this.targets;
    checkNotInternal(topic);
    checkSize(hub, topic, Number(bytes));
    const encoded =
      body === null
        ? withHeader(hub.codec.encodeJson(json ?? 'null', topic), undefined, undefined, Infinity)
        : Buffer.from(body, 'base64');
    checkSize(hub, topic, Buffer.byteLength(encoded));
    const message = hub.publishEncoded(topic, encoded, publish_id, this.turn);
    if (!this.inFlight.get(topic)?.push(message)) this.inFlight.set(topic, [message]);
    return message;
  }

  private onRejected(row: Row, error: Error): void {
    const isTooLarge =
      Number(row.bytes) >= LARGE_BYTES && /proto-max-bulk-len/.test(String(error.cause) + error.message);
    if (isTooLarge && this.failedTopics.get(row.name) !== error) this.unpublishable.set(row, error);
    else this.failTopic(row.name, error);
  }

  /** Withdraws the topic's unconfirmed messages before the transport sends more, so that none overtakes a failed one. */
  private failTopic(topic: string, error: Error): void {
    this.noteFailure(topic, error);
    for (const message of this.inFlight.get(topic) ?? []) this.targets.hub.publishes.fail(message, error);
    this.inFlight.delete(topic);
  }

  private noteFailure(topic: string, error: Error): void {
    if (!this.failedTopics.has(topic)) this.failedTopics.set(topic, error);
    // A refusal shows that the server is there, and it may well take other topics.
    if ((error as Partial<PubSubError>).code !== 'PUBLISH_REFUSED') this.failure ??= error;
  }

  private async sendTags(rows: Row[]): Promise<void> {
    const { hub, revoke, invalidate } = this.targets;
    const isRevocation = rows[0]!.kind === 'revoke';
    try {
      await (isRevocation ? revoke : invalidate!)([...new Set(rows.map(({ name }) => name))]);
      if (isRevocation && hub.transport.mayReorderTopics)
        await new Promise<void>((resolve) => startTimeout(resolve, HEAD_START_MS));
      this.sent.push(...rows);
    } catch (error) {
      if (!isAboutRow(error)) this.failure ??= toError(error);
      else if (rows.length === 1) this.unpublishable.set(rows[0]!, error);
      else
        for (const half of [rows.slice(0, rows.length >> 1), rows.slice(rows.length >> 1)])
          if (!this.failure) await this.sendTags(half);
    }
  }
}

/** Whether the row itself is at fault. An outage, a full server or a missing permission never is. */
function isAboutRow(error: unknown): error is Error {
  const { name, code } = toError(error) as Error & { code?: string };
  return name === 'TypeError' || code === 'MESSAGE_TOO_LARGE' || code === 'ENCODE_FAILED';
}
