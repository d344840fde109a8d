import type { Pool } from 'pg';
import { toError } from '../core/events';
import { InternalTopic } from '../core/internal-topic';
import { INTERNAL_TOPIC_PREFIX } from '../core/reserved-names';
import { closedError, PubSubError } from '../errors';
import { deferred, noop, within } from '../util/promises';
import { quote } from '../util/quote';
import { now } from '../util/timers';
import { RowBatch, messageLimit, type Targets } from './batch';
import { RelayConnection } from './connection';
import type { Schema } from './schema';
import { OVERDUE_SECONDS, Turn } from './turn';

const POLL_MS = 100;
/** A relay that listens still looks this often, for the rows of one that has died. */
const LISTENING_POLL_MS = 1000;
/** This is longer than `POLL_MS`, so that a relay which can do better gets the next turn. */
const FIRST_BACKOFF_MS = 200;
const LONGEST_BACKOFF_MS = 2000;
/** A topic that has failed is left out for this long, so that its rows don't fill every batch. */
const SKIP_TOPIC_MS = 1000;
const BATCH_BYTES = 4 * 2 ** 20;
const CLOSE_WAIT_MS = 5000;

/** The error for a `start` that comes after `close`. */
export function outboxClosedError(): PubSubError {
  return new PubSubError('CLOSED', 'The outbox is closed');
}

/** Moves committed rows to the engine, one batch at a time, in turns with the relays of other servers. */
export class Relay {
  /** Why the latest turn failed, if it did. */
  failure: Error | undefined;
  isClosed = false;
  private connection: RelayConnection | undefined;
  private running: Promise<void> | undefined;
  private woken = deferred();
  private needsProbe = false;
  private nextWarningAt = 0;
  /** The rows that went out in a turn which then lost its connection. This relay doesn't send them again. */
  private undeleted = new Set<string>();
  private releasing: Promise<void> | undefined;
  private readonly skippedTopics = new Map<string, number>();

  constructor(
    private readonly pool: Pool,
    private readonly schema: Schema,
    private readonly targets: Targets,
  ) {}

  async start(): Promise<void> {
    await this.connect();
    this.targets.hub.unattached.add(this);
    this.running = this.run();
  }

  /** The engine calls this too, when it is closed. */
  close(): void {
    this.isClosed = true;
    this.targets.hub.unattached.delete(this);
    this.woken.resolve();
  }

  /** Resolves once a relay that was closed has let go of its connection. */
  async ended(): Promise<void> {
    if (this.running) await within(CLOSE_WAIT_MS, this.running);
    await this.disconnect();
  }

  private async connect(): Promise<RelayConnection> {
    const connection = (this.connection ??= await RelayConnection.open(this.pool, this.schema, () =>
      this.woken.resolve(),
    ));
    if (!this.isClosed && !this.targets.hub.closed) return connection;
    await this.disconnect();
    throw this.isClosed ? outboxClosedError() : closedError();
  }

  private async disconnect(): Promise<void> {
    const { connection } = this;
    this.connection = undefined;
    await connection?.close();
  }

  private async run(): Promise<void> {
    for (let backoffMs = 0; !this.isClosed;) {
      this.woken = deferred();
      try {
        if (this.needsProbe) {
          await Promise.race([this.probe(), this.woken.promise]);
          continue;
        }
        const pauseMs = await this.takeTurn(await this.connect());
        backoffMs = 0;
        if (pauseMs > 0) await within(pauseMs, this.woken.promise);
      } catch (error) {
        this.fail(toError(error));
        await this.disconnect();
        backoffMs = Math.min(2 * backoffMs || FIRST_BACKOFF_MS, LONGEST_BACKOFF_MS);
        this.woken = deferred();
        if (!this.isClosed) await within(backoffMs, this.woken.promise);
      }
    }
    await this.disconnect();
    await this.releasing;
  }

  /** Relays one batch, and returns how long to wait for a commit before the next. */
  private async takeTurn(connection: RelayConnection): Promise<number> {
    const { hub, invalidate } = this.targets;
    const turn = await Turn.take(connection, this.schema);
    if (!turn) return POLL_MS;
    for (const [topic, until] of this.skippedTopics) if (until <= now()) this.skippedTopics.delete(topic);
    const rows = await turn.read({
      batchBytes: Math.ceil(Math.min(BATCH_BYTES, hub.limits.maxPendingBytes / 2)),
      messageBytes: messageLimit(hub),
      skippedTopics: [...this.skippedTopics.keys()],
      takesInvalidations: invalidate !== undefined,
      revokesFirst: hub.transport.mayReorderTopics === true,
    });
    if (!invalidate) await this.warnOfInvalidations(turn);
    const batch = new RowBatch(this.targets, turn);
    await batch.send(rows, this.undeleted);
    this.undeleted = new Set(batch.sent.map((row) => row.publish_id));
    for (const [row, error] of batch.unpublishable) await turn.setAside(row, error.message);
    await turn.end(batch.sent);
    this.undeleted.clear();
    if (batch.sent.length > 0) this.releasing = batch.releaseIds().catch(noop);

    for (const [{ id, kind, name }, cause] of batch.unpublishable) {
      const text = `Row ${id} of the outbox in ${quote(this.schema.name)} was set aside: ${cause.message}`;
      const code = cause instanceof PubSubError ? cause.code : 'PUBLISH_REFUSED';
      hub.reporter.error(new PubSubError(code, text, { cause }), kind === 'publish' ? name : undefined);
    }
    for (const topic of batch.failedTopics.keys()) this.skippedTopics.set(topic, now() + SKIP_TOPIC_MS);
    this.needsProbe = batch.failure !== undefined;
    if (batch.failure) throw batch.failure;
    const [refusal] = batch.failedTopics.values();
    if (refusal) this.fail(refusal);
    else if (this.skippedTopics.size === 0) this.failure = undefined;
    if (rows.length > 0) return 0;
    return connection.isListening ? LISTENING_POLL_MS : POLL_MS;
  }

  private async warnOfInvalidations(turn: Turn): Promise<void> {
    if (now() < this.nextWarningAt) return;
    this.nextWarningAt = now() + OVERDUE_SECONDS * 1000;
    if (!(await turn.hasOverdueInvalidation())) return;
    const text =
      'Invalidations are waiting in the outbox. Give the option "live" to an outbox that is started';
    this.targets.hub.reporter.error(new Error(text));
  }

  /** Waits for an answer from Redis, so that a relay which is cut off from it takes no turn from the others. */
  private async probe(): Promise<void> {
    const topic = new InternalTopic(this.targets.hub, `${INTERNAL_TOPIC_PREFIX}outbox`);
    await topic.publish('', { reportsFailure: false }).catch((error: PubSubError) => {
      if (error.code !== 'PUBLISH_REFUSED') throw error;
    });
    this.needsProbe = false;
  }

  /** An outage is reported once, when it begins. `health` gives its latest cause. */
  private fail(cause: Error): void {
    const isNew = this.failure === undefined;
    this.failure = cause;
    if (!isNew || this.isClosed) return;
    this.targets.hub.reporter.error(
      new Error(`The outbox's relay will try again: ${cause.message}`, { cause }),
    );
  }
}
