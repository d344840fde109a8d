import { randomBytes } from 'node:crypto';
import type { Body } from '../../core/delivery';
import type { Hub } from '../../core/hub';
import type { Outgoing } from '../../core/outgoing';
import { REMEMBERED_TOPICS } from '../../durable/history';
import type { DurablePolicy } from '../../durable/options';
import { randomTag } from '../../durable/position';
import { PubSubError } from '../../errors';
import type { AsyncContext } from '../../util/async-context';
import { LruCache } from '../../util/lru-cache';
import { Queue } from '../../util/queue';
import { nextTick, now } from '../../util/timers';
import { isReplyError, publishRefused } from '../errors';
import type { Prober } from '../probes';
import type { Request, Requester, RequestRunner } from '../requests';
import { isUnknownScript, type Script } from '../script';
import { checksumsOf } from './markers';
import type { HistoryNames } from './names';
import { appendScript } from './scripts';

/** These limits keep one run of the script within a few milliseconds. */
const BATCH_LIMITS = { messages: 500, bytes: 2 ** 20 };
/**
 * How long Redis remembers a publisher after its last chance to resend. This covers a command that the network
 * delayed.
 */
const DEDUPE_GRACE_MS = 600_000;
/** An id that is held and never released is forgotten this much later than its window would end. */
const HOLD_MS = 7 * 86_400_000;

/** What all durable topics of an engine have in common on Redis. */
export interface HistoryContext {
  readonly hub: Hub;
  readonly policy: DurablePolicy;
  readonly requests: RequestRunner;
  /** Runs the batches. It is `requests` unless they must wait for replicas. */
  readonly writes: RequestRunner;
  readonly prober: Prober;
  readonly sharded: boolean;
  readonly usesClusterBus: boolean;
  namesOf(this: void, topic: string): HistoryNames;
  /** Returns the caller's async context if instrumentation watches the client. */
  callerContext(this: void): AsyncContext | undefined;
}

/**
 * Stores the publishes of durable topics, one batch at a time for each topic. Batches are numbered and Redis
 * remembers each publisher's latest number, so a batch that is resent is stored only once. That works only because no
 * batch overtakes another. With `replicas`, a batch's turn lasts until they hold it, so the order also survives a
 * failover that loses the batch.
 */
export class Appender {
  private readonly publisherId = `writer:${randomBytes(9).toString('base64url')}`;
  private serial = 0;
  /** The waiting messages of each topic. A topic has an entry only while it has messages. */
  private readonly queues = new Map<string, Queue<Outgoing>>();
  /** How far each topic's history went after our last batch, by which the script notices that it has lost a part. */
  private readonly reached = new LruCache<string, number>({ entries: REMEMBERED_TOPICS });

  constructor(private readonly store: HistoryContext) {}

  append(message: Outgoing): void {
    const { topic } = message;
    message.context = this.store.callerContext();
    const queue = this.queues.get(topic) ?? this.open(topic);
    while (queue.first?.settled) queue.shift();
    queue.push(message);
  }

  private open(topic: string): Queue<Outgoing> {
    const queue = new Queue<Outgoing>();
    this.queues.set(topic, queue);
    nextTick(() => void this.drain(topic, queue));
    return queue;
  }

  private async drain(topic: string, queue: Queue<Outgoing>): Promise<void> {
    const { hub, writes, namesOf } = this.store;
    const names = namesOf(topic);
    while (queue.size > 0) {
      const reached = this.reached.get(topic) ?? 0;
      const batch = new Batch(this.store, names, this.publisherId, ++this.serial, reached, takeBatch(queue));
      try {
        const seq = Number(await writes.run(batch, batch));
        this.reached.set(topic, seq || reached || 1);
        for (const message of batch.messages) hub.publishes.confirm(message);
      } catch (error) {
        for (const message of batch.messages) {
          hub.publishes.abandon(
            message,
            error instanceof PubSubError ? error : publishRefused(topic, error as Error),
          );
        }
      }
      // Callers who awaited this batch publish again in the microtasks that follow. Waiting lets them share a batch.
      await new Promise<void>((resolve) => nextTick(resolve));
    }
    this.queues.delete(topic);
  }
}

function takeBatch(queue: Queue<Outgoing>): Outgoing[] {
  const messages: Outgoing[] = [];
  for (
    let bytes = 0;
    queue.size > 0 && bytes < BATCH_LIMITS.bytes && messages.length < BATCH_LIMITS.messages;
  ) {
    // A large message gets a batch of its own, so that the messages before it don't fail if Redis refuses it.
    if (messages.length > 0 && queue.first!.bytes >= BATCH_LIMITS.bytes / 2) break;
    // A batch has one lease or none, which also decides how long its ids are kept.
    if (messages.length > 0 && queue.first!.lease !== messages[0]!.lease) break;
    bytes += queue.first!.bytes;
    messages.push(queue.shift()!);
  }
  return messages;
}

/** The messages of one topic that one run of the script stores. */
export class Batch implements Request, Requester {
  readonly retriesRefusals = false;
  private readonly hasIds: boolean;
  private readonly script: Script;
  private readonly tag = randomTag();
  private firstSentAt = Infinity;

  constructor(
    private readonly store: HistoryContext,
    private readonly names: HistoryNames,
    private readonly publisherId: string,
    private readonly serial: number,
    private readonly reached: number,
    public messages: Outgoing[],
  ) {
    this.hasIds = messages.some(({ id }) => id !== undefined);
    this.script = appendScript({ ids: this.hasIds, replicas: store.policy.replicas > 0 });
  }

  get key(): string {
    return this.names.log;
  }

  /** One script stores the whole batch, so instrumentation sees it as part of the first publish. */
  get context(): AsyncContext | undefined {
    return this.messages[0]?.context;
  }

  get wanted(): boolean {
    this.messages = this.messages.filter(({ settled }) => !settled);
    if (this.messages[0]?.lease?.isValid === false) return false;
    // After the ttl, Redis may have forgotten that it stored this batch, so resending could store it twice.
    const forgotten = now() - this.firstSentAt > this.store.policy.ttl;
    return this.messages.length > 0 && !(forgotten && this.messages[0]!.sends > 0);
  }

  command(): [Script, Body[]] {
    const { hub, policy, sharded, usesClusterBus } = this.store;
    const { names, messages } = this;
    if (messages[0]!.sends === 0) this.firstSentAt = now();
    for (const message of messages) message.sends++;
    const bodies = messages.map(({ body }) => body);
    const longest = Math.max(...messages.map(({ bytes }) => bytes));
    const numbers = [
      this.serial,
      policy.maxLength,
      Math.ceil(hub.limits.publishTimeout) + DEDUPE_GRACE_MS,
      longest,
      this.reached,
    ];
    const window = policy.dedupeWindow + (messages[0]!.lease ? HOLD_MS : 0);
    const ids = this.hasIds
      ? [...messages.map(({ id }) => (id === undefined ? '' : `=${id}`)), String(window)]
      : [];
    return this.script.call(this.hasIds ? [names.log, names.state, names.ids] : [names.log, names.state], [
      this.tag,
      String(policy.ttl),
      sharded ? 'SPUBLISH' : 'PUBLISH',
      names.channel,
      names.markers,
      this.publisherId,
      ...numbers.map(String),
      usesClusterBus ? checksumsOf(bodies) : '',
      ...bodies,
      ...ids,
    ]);
  }

  failed(error: Error): void {
    if (isReplyError(error)) for (const message of this.messages) message.sends--;
    if (!isUnknownScript(error)) this.store.hub.publishes.lastError = error;
  }
}
